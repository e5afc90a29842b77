"""What the past of a series says of its future, in units that all series share.

A window is a row of equally spaced values, the latest last, with NaN for a gap.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.signal import lfilter

from quantile_ensemble._typing import FloatArray, Rows

_SMOOTHINGS = np.array([0.9, 0.5, 0.2, 0.06])
# How much of its weight a season keeps for each later one: in the usual and the recent
# seasonal pattern.
_SEASON_DECAYS = 0.85, 0.5
_MIN_FACTOR = 0.1  # A phase that sells less than this share says nothing of the level.
_OUTLIER = 5.0  # In usual changes.
_WINSOR = 3.0  # In mean sizes.
_MAX_FEATURE = 20.0


class Baseline(NamedTuple):
    """A simple forecast of some rows, and the features by which a model improves it."""

    centre: FloatArray
    unit: FloatArray  # The usual size of a change over that distance.
    scale: FloatArray  # The same over the whole horizon, for any phase.
    naive: FloatArray  # The latest value at the same phase.
    features: FloatArray

    def in_units(self, changes: FloatArray) -> FloatArray:
        """Make features of some (n, k) changes of the target."""
        unit = np.where(self.unit > 0, self.unit, np.inf)
        return (changes / unit[:, None]).clip(-_MAX_FEATURE, _MAX_FEATURE)


class Summary(NamedTuple):
    """Some windows, each reduced to a few numbers."""

    multiplies: np.ndarray
    patterns: FloatArray  # (n, 2, season), from the phase of the next step on.
    last_season: FloatArray
    levels: FloatArray  # The first is the best guess.
    slopes: FloatArray
    changes: FloatArray  # The usual size of one step's, and of ``lag`` steps'.
    lag: int
    traits: FloatArray

    @classmethod
    def of(cls, windows: FloatArray, season: int, horizon: int) -> Self:
        """Summarize windows of a whole number of seasons, which each end in a value."""
        is_known, width = ~np.isnan(windows), windows.shape[1]
        multiplies = (windows < 0).sum(axis=1) <= 0.02 * is_known.sum(axis=1)
        patterns, strength = _seasonal_patterns(windows, season, multiplies)
        adjusted = _without_season(windows, patterns[:, 0], multiplies)
        memory, lag = max(2 * season, horizon, 16), max(min(horizon, width // 3), 2)
        filled, is_known = (
            _without_outliers(_filled(adjusted), is_known),
            ~np.isnan(adjusted),
        )
        adjusted = np.where(is_known, filled, np.nan)

        steps = np.diff(np.where(np.cumsum(is_known, axis=1), filled, np.nan))
        steps[~is_known[:, 1:]] = np.nan
        near = _usual_size(steps, memory)
        level, smoothed = _smoothed_levels(filled, is_known, memory)
        lines = [
            _line(adjusted, length) for length in (lag / 2 + 1, 2 * lag + 2, 10 * width)
        ]
        size = _mean(np.abs(adjusted), memory)
        floor = 1e-3 * size + 0.05 * np.nan_to_num(_mean(np.abs(steps), 10 * width))
        near = np.where(np.isnan(near), 0.3 * size, near) + floor
        far = _usual_size(adjusted[:, lag:] - adjusted[:, :-lag], 2 * memory)
        far = np.fmax(np.where(np.isnan(far), near * np.sqrt(lag), far), near)

        with np.errstate(divide="ignore", invalid="ignore"):
            traits = [
                np.log(is_known.sum(axis=1)),
                np.log(near / (size + near)),
                np.log(far / near),
                np.log(_mean(np.abs(steps), 3) / near + 0.1),
                _mean(np.sign(steps), memory),
                _mean(np.sign(steps[:, 1:] * steps[:, :-1]), memory),
                np.sqrt(_mean(steps**2, memory)) / near,
                _mean(np.where(np.isnan(windows), np.nan, windows == 0), memory),
                _mean(np.where(np.isnan(windows), np.nan, windows == 0), 3),
                strength,
            ]
        raw_last = _filled(_without_season(windows, patterns[:, 0], multiplies))[:, -1]
        others = [
            level + raw_last - filled[:, -1],  # What was taken for an outlier.
            filled[:, -1],
            *smoothed.T,
            *(end for end, _ in lines),
            np.nanmedian(adjusted[:, -2 * memory :], axis=1),
        ]
        by_phase = windows.reshape(len(windows), -1, season).swapaxes(1, 2)
        last_season = _filled(by_phase.reshape(-1, width // season))[:, -1].reshape(
            -1, season
        )
        return cls(
            multiplies,
            patterns,
            np.where(np.isnan(last_season), windows[:, -1:], last_season),
            np.column_stack([level, *others]),
            np.column_stack([slope for _, slope in lines]),
            np.c_[near, far],
            lag,
            np.nan_to_num(np.column_stack(traits), posinf=0, neginf=0),
        )

    def ahead(self, rows: Rows, steps: Rows, horizon: int) -> Baseline:
        """Look some steps past the ends of some of the windows."""
        phase = (steps - 1) % self.patterns.shape[2]
        usual, recent = self.patterns[rows, :, phase].T
        multiplies, levels = self.multiplies[rows], self.levels[rows]
        factor, shift = (
            np.where(multiplies, 1 + usual, 1),
            np.where(multiplies, 0, usual),
        )
        near, far = self.changes[rows].T
        unit = np.hypot(
            near, np.sqrt((far**2 - near**2) * (steps - 1) / (self.lag - 1))
        )
        centre, naive = levels[:, 0] * factor + shift, self.last_season[rows, phase]
        size, root = (
            np.where(multiplies, np.abs(levels[:, 0]), 1),
            np.sqrt(factor.clip(_MIN_FACTOR)),
        )
        base = Baseline(centre, unit * root, far, naive, self.traits[rows])
        departures = np.c_[
            (levels[:, 1:] - levels[:, :1]) * factor[:, None],
            self.slopes[rows] * (steps * factor)[:, None],
            naive - centre,
            size * usual,
            size * (recent - usual),
        ]
        distance = np.minimum(steps, horizon)
        more = np.c_[
            base.in_units(departures), np.log(root), distance, np.log(distance)
        ]
        return base._replace(features=np.c_[more, base.features])


def _mean(values: FloatArray, memory: float) -> FloatArray:
    """Average the known values along the last axis, forgetting exponentially."""
    weights = _weights(values.shape[-1], memory)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(values) @ weights / (~np.isnan(values) @ weights)


def _usual_size(values: FloatArray, memory: float) -> FloatArray:
    """Average absolute values along the last axis, with the huge ones clipped."""
    sizes = np.abs(values)
    # Zeros are left out, or a series of rare sales would lose all its sales.
    positive = np.where(sizes > 0, sizes, np.nan)
    for _ in range(2):
        positive = np.minimum(positive, _WINSOR * _mean(positive, 1e9)[..., None])
    return _mean(np.where(sizes > 0, positive, sizes), memory)


def _weights(width: int, memory: float) -> FloatArray:
    return np.exp(np.maximum(-np.arange(width)[::-1] / memory, -600))


def _filled(values: FloatArray) -> FloatArray:
    """Carry each value through the gap after it, and the first one back."""
    is_known = ~np.isnan(values)
    latest = np.maximum.accumulate(is_known * np.arange(values.shape[1]), axis=1)
    first = is_known.argmax(axis=1)[:, None]
    return np.take_along_axis(values, np.maximum(latest, first), axis=1)


def _without_outliers(filled: FloatArray, is_known: np.ndarray) -> FloatArray:
    """Clip single values far from their neighbours. A second one makes a new level."""
    padded = np.c_[filled[:, :1], filled, filled[:, -3:-2]]
    a, b, c = padded[:, :-2], padded[:, 1:-1], padded[:, 2:]
    middle = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
    usual = _usual_size(np.where(is_known[:, 1:], np.diff(filled), np.nan), 1e9)
    limit = _OUTLIER * np.nan_to_num(usual)[:, None]
    clipped = filled.clip(middle - limit, middle + limit)
    # A last value that is far too low may be an unfinished month.
    clipped[:, -1] = np.where(
        clipped[:, -1] > filled[:, -1], middle[:, -1], clipped[:, -1]
    )
    return clipped


def _smoothed_levels(
    filled: FloatArray, is_known: np.ndarray, memory: float
) -> tuple[FloatArray, FloatArray]:
    """Return exponential averages, and their mean under weights by their errors."""
    start = filled[:, :1]
    paths = [lfilter([a], [1, a - 1], filled - start) + start for a in _SMOOTHINGS]
    errors = np.column_stack(
        [
            np.where(is_known[:, 1:], np.abs(filled[:, 1:] - p[:, :-1]), 0)
            @ _weights(filled.shape[1] - 1, 2 * memory)
            for p in paths
        ]
    )
    ends = np.column_stack([path[:, -1] for path in paths])
    weights = ((errors.min(axis=1, keepdims=True) + 1e-300) / (errors + 1e-300)) ** 12
    return (weights * ends).sum(axis=1) / weights.sum(axis=1), ends


def _line(values: FloatArray, memory: float) -> tuple[FloatArray, FloatArray]:
    """Return the end and the slope of a line, fitted with exponential weights."""
    ages = np.where(np.isnan(values), np.nan, np.arange(1.0 - values.shape[1], 1))
    age, mean = _mean(ages, memory), _mean(values, memory)
    centred = ages - age[:, None]
    slope = _mean(centred * (values - mean[:, None]), memory) / (
        _mean(centred**2, memory) + 0.1
    )
    return mean - slope * age, slope


def _without_season(
    windows: FloatArray, pattern: FloatArray, multiplies: np.ndarray
) -> FloatArray:
    effects = np.tile(pattern, windows.shape[1] // pattern.shape[1])
    factors = np.where(1 + effects > _MIN_FACTOR, 1 + effects, np.nan)
    return np.where(multiplies[:, None], windows / factors, windows - effects)


def _seasonal_patterns(
    windows: FloatArray, season: int, multiplies: np.ndarray
) -> tuple[FloatArray, FloatArray]:
    """Return each phase's usual and recent departure, and how real the pattern is."""
    n_rows = len(windows)
    if season == 1:
        return np.zeros((n_rows, 2, 1)), np.zeros(n_rows)
    adjusted, usual = windows, np.zeros((n_rows, season))
    # The second pass follows the level up to the ends, which the first cannot.
    for is_first in (True, False):
        level = _moving_average(adjusted, season, is_whole=is_first)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(level > 0, windows / level - 1, np.nan)
        departures = np.where(multiplies[:, None], ratios, windows - level)
        by_phase = departures.reshape(n_rows, -1, season).swapaxes(1, 2)
        errors = by_phase - _mean(by_phase, 1e9)[..., None]
        limit = _WINSOR * _usual_size(errors.reshape(n_rows, -1), 1e9)[:, None, None]
        by_phase = by_phase - errors + errors.clip(-limit, limit)
        usual, recent = (_mean(by_phase, -1 / np.log(d)) for d in _SEASON_DECAYS)
        squares = np.nansum((by_phase - usual[..., None]) ** 2, axis=(1, 2))
        n_values, n_phases = (
            (~np.isnan(by_phase)).sum(axis=(1, 2)),
            (~np.isnan(usual)).sum(axis=1),
        )
        usual, recent = np.nan_to_num(usual), np.nan_to_num(recent)
        usual -= (mean := usual.mean(axis=1, keepdims=True))
        with np.errstate(divide="ignore", invalid="ignore"):
            # As much of the pattern is kept as exceeds the noise in it.
            noise = (
                squares / (n_values - n_phases) / np.minimum(n_values / n_phases, 10)
            )
            strength = np.where(
                n_values > n_phases + 1, 1 - noise / usual.var(axis=1), 0
            )
        strength = np.nan_to_num(strength).clip(0, 1)
        usual *= strength[:, None]
        usual[multiplies] = usual[multiplies].clip(-1)
        adjusted = _without_season(windows, usual, multiplies)
    return np.stack([usual, recent - mean], axis=1), strength


def _moving_average(values: FloatArray, length: int, *, is_whole: bool) -> FloatArray:
    """Average around each value. At an end, the stretch shifts if whole, or shrinks."""
    is_known, width = ~np.isnan(values), values.shape[1]
    totals, counts = (
        np.pad(np.cumsum(a, axis=1), [(0, 0), (1, 0)])
        for a in (np.nan_to_num(values), is_known)
    )
    starts = np.broadcast_to(np.arange(width) - length // 2, values.shape)
    if is_whole:
        starts = np.minimum(
            np.maximum(starts, is_known.argmax(axis=1)[:, None]), width - length
        )
    ends = [(starts + length).clip(0, width), starts.clip(0)]
    total, count = (
        np.subtract(*(np.take_along_axis(a, i, axis=1) for i in ends))
        for a in (totals, counts)
    )
    return total / np.where(count, count, np.nan)
