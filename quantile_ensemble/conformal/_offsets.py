"""The tracker's state, and how one outcome changes it.

A row's offsets are shift + scale · shape. The shape holds a small multiple of the
running sum of each level's coverage errors, which gives the guarantee. All else only
makes it faster, and takes large steps only while those errors show drift.

The shift and the scale are pairs: a constant, and a multiple of the width of the row's
forecast. So the outcomes decide whether a change is the same for all rows, or in step
with their sizes.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy.special import rel_entr

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.conformal._plateaus import Plateaus
from quantile_ensemble.conformal._ranks import effective_rows
from quantile_ensemble.isotonic import pava

# The rows over which each of these is averaged.
_SCALE_ROWS = 50
_TREND_ROWS = 30
_DRIFT_ROWS = 50
_LAG_ROWS = 200
_LONG_ROWS = 500
# No error or weight counts as more than this many times the usual one.
_MAX_FACTOR = 10
# These keep a row of rare width, or widths that hardly vary, from causing a leap.
_MAX_LEVERAGE = 4
_RIDGE = 1e-3
_MIN_SCALE = 1e-3  # Of the first one.
# Steps are this share of the full ones, until the recent coverage of some level is off
# by the first number of standard errors. At the second they are full.
_MIN_GAIN = 0.05
_DRIFT_EVIDENCE = (3.0, 4.0)
# In scales. The guarantee needs some limit on what the larger steps add.
_MAX_BOOST = 100
_LONGEST_BATCH = 20
_ROWS_BETWEEN_SEARCHES = 10


@dataclass(eq=False)
class Offsets:
    """What has been learned from the outcomes so far. Its size is fixed."""

    levels: FloatArray
    shape: FloatArray
    scale: FloatArray
    shift: FloatArray = field(default_factory=lambda: np.zeros(2))
    # What the shift will gain while outcomes are on their way, and within a batch.
    lag: FloatArray = field(default_factory=lambda: np.zeros(2))
    lead: FloatArray = field(default_factory=lambda: np.zeros(2))
    # What the shift gains with each row, in scales.
    trend: float = 0.0
    # The share of the full step that is now taken.
    gain: float = _MIN_GAIN
    usual_width: float = 1.0
    usual_weight: float = 1.0
    largest_error: float = 0.0
    # The second moments of the rows' terms, each over the row's relative scale.
    moments: FloatArray = field(default_factory=lambda: np.diag([1.0, 0.0]))
    # The latest outcomes, sampled by weight, and the range of them all.
    recent: FloatArray = field(default_factory=lambda: np.full(_LONG_ROWS, np.nan))
    seen: tuple[float, float] = (-np.inf, np.inf)
    total_weight: float = 0.0

    def __post_init__(self) -> None:
        # The part of the shape that is due to gains above the least.
        self.boost = np.zeros(len(self.levels))
        # The recent share of the outcomes that were below each level's quantile.
        self.coverage = self.levels.copy()
        self.min_scale = _MIN_SCALE * self.scale
        self._find_point_masses()

    @classmethod
    def start(cls, few: Forecasts, y: FloatArray, weight: FloatArray) -> Self:
        """Start at zero, from some training rows' forecasts and all their targets."""
        widths = few.q.std(axis=1) * (np.ptp(few.q, axis=1) > 0)
        errors = np.abs(few.y - few.q[:, median_index(few.levels)])
        width, pair = _typical(widths), np.array([1.0, 0.0])
        if width:
            # The constant part is as large as the other in the narrowest rows.
            narrow = np.quantile(widths[widths > 0], 0.01) / width
            pair = np.array([narrow, 1]) / (narrow + 1)
        terms = np.c_[np.ones(len(widths)), widths / (width or 1)]
        sizes = terms @ pair
        terms /= sizes[:, None]
        # A model may fit its own rows exactly, but then its width tells its errors.
        scale = max(_typical(errors / sizes, few.weights), width / 2) or 1.0

        recent, n = np.full(_LONG_ROWS, np.nan), min(effective_rows(weight), _LONG_ROWS)
        relative = weight / weight.max()
        marks = (np.arange(n) + 0.5) / n * relative.sum()
        recent[-n:] = y[np.cumsum(relative).searchsorted(marks)]
        return cls(
            few.levels,
            np.zeros(len(few.levels)),
            scale * pair,
            usual_width=width or 1.0,
            # Unlike the plain mean, this ignores rows of negligible weight.
            usual_weight=float(np.average(weight, weights=relative)),
            moments=terms.T @ terms / len(terms),
            recent=recent,
            seen=(y.min(), y.max()),
        )

    def of_usual_row(self) -> FloatArray:
        """Return the offsets of a row whose forecast has the usual width."""
        return (self.shift + self.lag + self.lead).sum() + self.scale.sum() * self.shape

    def apply(self, q: FloatArray) -> FloatArray:
        """Move the model's sorted quantiles of some rows."""
        terms = self._terms(q)
        scales, shifts = terms @ self.scale, terms @ (self.shift + self.lag + self.lead)
        offsets = shifts[:, None] + scales[:, None] * self.shape
        plateaus = self.plateaus
        if not len(plateaus.values):
            return pava(q + offsets)
        moved = [
            plateaus.restore(pava(plateaus.stretch(row, self.levels, s) + offset), s)
            for row, offset, s in zip(q, offsets, scales, strict=True)
        ]
        return np.clip(moved, *self._ends())

    def update(
        self, base: FloatArray, y: float, weight: float, rate: float, issued: float
    ) -> None:
        """Learn from one outcome. ``issued`` is the median given for it, or NaN."""
        levels, middle = self.levels, median_index(self.levels)
        weight = min(weight / self.usual_weight, _MAX_FACTOR)
        terms = self._terms(base)
        scale, shift = float(terms @ self.scale), terms @ self.shift
        stretched = self.plateaus.stretch(base, levels, scale) + shift
        positions = pava(stretched + scale * self.shape)
        median, shifted = self.plateaus.restore(
            np.array([positions[middle], stretched[middle]]), scale
        ).clip(*self._ends())

        below = self.plateaus.share_below(y, positions, scale)
        self._adapt_gain(below, weight)
        # Misses are rare in the tails, so each must move an offset further.
        steps = weight * rate * (levels - below) / (2 * np.sqrt(levels * (1 - levels)))
        boost = self.boost + (self.gain - _MIN_GAIN) * steps
        boost = boost.clip(-_MAX_BOOST, _MAX_BOOST)
        self.shape += _MIN_GAIN * steps + boost - self.boost
        self.boost = boost

        unit, leverage = self._attribute(terms, weight)
        self.largest_error = max(self.largest_error, abs(y - base[middle]))
        limits = -self.largest_error, self.largest_error
        # What the levels agree on can move faster than what each learns alone, and
        # shows a trend. With the gain squared, small steps overshoot no more than full.
        self.trend += self.gain**2 * steps.mean() / _TREND_ROWS
        common = weight * self.trend + self.gain * steps.mean()
        self.shift = np.clip(self.shift + unit * common, *limits)
        if np.isnan(issued):  # There is no delay, or no longer.
            self.lag *= 1 - weight / _LAG_ROWS
        else:
            late = np.clip((median - issued) / scale, -_MAX_FACTOR, _MAX_FACTOR)
            self.lag = np.clip(self.lag + unit * weight * late / _LAG_ROWS, *limits)

        # The second error does not depend on the scale, which so cannot feed itself.
        # An outcome on the median's point mass says nothing of the others' size.
        if error := min(abs(y - median), abs(y - shifted)):
            excess = min(error / scale, _MAX_FACTOR) - 1
            self.scale *= 1 + weight * leverage * excess / _SCALE_ROWS
            self.scale = np.maximum(self.scale, self.min_scale)
        self.usual_weight *= 1 + weight * (weight - 1) / _LONG_ROWS
        self._remember(y, weight)

    def look_ahead(self, n_rows: int) -> None:
        """Centre the offsets on the next batch, if it has so many rows."""
        self.lead = self.scale * self.trend * (min(n_rows, _LONGEST_BATCH) - 1) / 2

    def _adapt_gain(self, below: FloatArray, weight: float) -> None:
        """Raise the gain at once on evidence of drift, and let it fade otherwise."""
        self.coverage += (below - self.coverage) * weight / _DRIFT_ROWS
        # A binomial likelihood ratio as a z-score. The average is worth twice its rows.
        shares, levels = self.coverage.clip(0, 1), self.levels
        divergence = rel_entr(shares, levels) + rel_entr(1 - shares, 1 - levels)
        evidence = np.sqrt(4 * _DRIFT_ROWS * max(divergence.max(), 0))
        needed = float(np.interp(evidence, _DRIFT_EVIDENCE, (_MIN_GAIN, 1)))
        self.gain = max(needed, self.gain * (1 - weight / _LONG_ROWS))

    def _terms(self, q: FloatArray) -> FloatArray:
        """Return what each part of a pair is multiplied by."""
        width = q.std(axis=-1) / self.usual_width
        return np.stack([np.ones_like(width), width], axis=-1)

    def _attribute(self, terms: FloatArray, weight: float) -> tuple[FloatArray, ...]:
        """Share what a row teaches among the two parts of a pair.

        The first result moves rows like this one by about their scale, and leaves
        others in place, as in recursive least squares. The second says how much more
        each part matters in this row than in most.
        """
        total = self.scale.sum()
        terms = terms * total / (terms @ self.scale)
        self.moments += (np.outer(terms, terms) - self.moments) * weight / _SCALE_ROWS
        ridge = np.diag(_RIDGE * self.moments.diagonal() + 1e-12)
        direction = np.linalg.solve(self.moments + ridge, terms)
        usual = self.moments @ self.scale / total
        return (
            total * direction / max(direction @ terms / _MAX_LEVERAGE, 1),
            np.minimum(terms / (usual + 1e-12), _MAX_LEVERAGE),
        )

    def _remember(self, y: float, weight: float) -> None:
        before, self.total_weight = self.total_weight, self.total_weight + weight
        for count in range(round(before), round(self.total_weight)):
            self.recent[count % _LONG_ROWS] = y
            self.seen = min(self.seen[0], y), max(self.seen[1], y)
            if count % _ROWS_BETWEEN_SEARCHES == 0:
                self._find_point_masses()

    def _find_point_masses(self) -> None:
        self.plateaus = Plateaus.of(self.recent[~np.isnan(self.recent)])

    def _ends(self) -> tuple[float, float]:
        """Return the point masses, such as no sales, that no outcome has passed."""
        (low, high), values = self.seen, self.plateaus.values
        # The highest of a few counts is no ceiling.
        is_cap = high in values and len(values) <= 2 and low < high
        return low if low in values else -np.inf, high if is_cap else np.inf


def _typical(values: FloatArray, weight: FloatArray | None = None) -> float:
    """Return the median of the values that are not zero, if there are any."""
    if not (kept := values > 0).any():
        return 0.0
    weight = None if weight is None else weight[kept]
    return float(np.quantile(values[kept], 0.5, weights=weight, method="inverted_cdf"))
