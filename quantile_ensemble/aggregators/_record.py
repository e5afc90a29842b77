"""The models' recent losses, and how far they can be trusted."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from quantile_ensemble._maths.forecasts import pinball
from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.aggregators._clipping import lower_median, ranked, tidy

# The prior counts as so many periods, plus so many rows.
_PRIOR_PERIODS, _PRIOR_ROWS = 1.5, 20
# Until so many periods plus so many rows have been seen, relative losses stay near the
# prior however lucky a model is: half way there, within this share of it.
_YOUNG_PERIODS, _YOUNG_ROWS, _YOUNG_CHANGE = 3, 10, 0.05
# A row's worst loss counts as at most so many times the second worst, so that one
# slip does not silence a model for good.
_LOSS_CAP = 5


def signed_log(values: FloatArray) -> FloatArray:
    """Return log(1 + x), mirrored for negative x."""
    return np.sign(values) * np.log1p(np.abs(values))


class Losses(NamedTuple):
    """What some rows tell of the models. A row with one model tells nothing."""

    models: FloatArray  # Of shape (n, p), with NaN for the absent.
    median: FloatArray
    error: FloatArray  # A typical model's absolute error, in the target's units.

    @classmethod
    def of(
        cls, forecasts: FloatArray, y: FloatArray, levels: FloatArray, log_scale: bool
    ) -> "Losses":
        """Score (n, p, m) forecasts, and their median."""
        forecasts = tidy(forecasts)
        counts = _missing.is_present(forecasts).sum(axis=1)
        error = lower_median(np.abs(forecasts[:, :, median_index(levels)] - y[:, None]))
        median = _missing.median(forecasts)
        if log_scale:
            forecasts, median, y = map(signed_log, (forecasts, median, y))
        losses = pinball(y[:, None], forecasts, levels).mean(axis=2)
        cap = _LOSS_CAP * ranked(np.sort(losses, axis=1), np.maximum(counts - 2, 0))
        losses = np.where(counts[:, None] > 1, np.minimum(losses, cap[:, None]), np.nan)
        return cls(losses, np.minimum(pinball(y, median, levels).mean(1), cap), error)

    def terms(self, weight: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return what each row adds to the ``sums`` and the ``totals`` of a Tally."""
        present = ~np.isnan(self.models)
        weight = weight * present.any(axis=1)
        sums = [np.nan_to_num(self.models), self.median[:, None] * present, present]
        totals = [np.ones(len(weight)), weight, self.error]
        return (
            np.stack(sums, axis=1) * weight[:, None, None],
            np.stack(totals, axis=1) * weight[:, None],
        )


@dataclass(frozen=True)
class Tally:
    """Weighted sums over rows."""

    sums: FloatArray  # For each model: its loss, the median's loss, and the weight.
    totals: FloatArray  # The weight, the squared weight, and the error.
    squared_periods: float = 0.0  # The sum of each period's squared weight.
    all_time_weight: float = 0.0  # It alone does not decay.

    @classmethod
    def empty(cls, n_models: int) -> "Tally":
        """Return the tally of no rows."""
        return cls(np.zeros((3, n_models)), np.zeros(3))

    @property
    def typical_error(self) -> float:
        """The mean absolute error of a typical model, or NaN before any row."""
        return self.totals[2] / self.totals[0] if self.totals[0] else np.nan

    def relative_losses(self, prior: float) -> FloatArray:
        """Return each model's loss over the median's, drawn toward the prior."""
        (losses, reference, rows), (weight, squared, _) = self.sums, self.totals
        # Weighted means of the weights, which negligible rows do not lower.
        period, row = self.squared_periods / weight, squared / weight
        prior_rows = _PRIOR_PERIODS * period + _PRIOR_ROWS * row
        # Where the median is perfect, the others are infinitely worse.
        tiny = 1e-12 * losses.max() + 1e-300
        seen = (losses + tiny) / (reference + tiny)
        change = (seen - prior) * rows / (rows + prior_rows)
        age = self.all_time_weight / (_YOUNG_PERIODS * period + _YOUNG_ROWS * row)
        if age < 1:
            limit = _YOUNG_CHANGE * prior * age / (1 - age)
            change = change.clip(-limit, limit)
        return prior + change


@dataclass(frozen=True)
class Record:
    """The past periods, and the latest one, to which more rows may yet be added."""

    past: Tally
    past_ratios: FloatArray
    latest: Tally
    period: Any = None
    pause: float = 0.0  # The periods without rows that came before the latest.

    @classmethod
    def empty(cls, n_models: int, prior: float) -> "Record":
        """Return the record of models that are all new."""
        nothing = Tally.empty(n_models)
        return cls(nothing, np.full(n_models, float(prior)), nothing)

    def add(
        self,
        sums: FloatArray,
        totals: FloatArray,
        period: Any,
        half_life: float,
        prior: float,
    ) -> Self:
        """Add the terms of some rows of one period. None is always a new period."""
        record = self
        if period is None or period != self.period:
            past, ratios, share = self.summary(half_life, prior)
            pause = 0.0
            if isinstance(self.period, int) and isinstance(period, int):
                skipped = max(period - self.period - 1, 0)
                pause = skipped + (1 - share) * (self.pause + 1)
            record = type(self)(past, ratios, Tally.empty(len(ratios)), period, pause)
        # Row after row, so that the result does not depend on the batches.
        sums = np.concatenate([record.latest.sums[None], sums]).sum(axis=0)
        totals = np.concatenate([record.latest.totals[None], totals]).sum(axis=0)
        return replace(record, latest=Tally(sums, totals))

    def summary(
        self, half_life: float, prior: float
    ) -> tuple[Tally, FloatArray, float]:
        """Return the whole tally, the relative losses, and how much the latest counts.

        A period ages the past fully once it holds the weight of one ordinary row.
        """
        past, latest = self.past, self.latest
        if not latest.totals[1]:
            return past, self.past_ratios, 0.0
        weight, squared, _ = past.totals + latest.totals
        # The slack keeps rounding from making an ordinary row a light one.
        row = (1 - 1e-9) * squared / weight
        share = min(latest.totals[0] / row, 1.0)
        shares, pause = np.minimum(latest.sums[2] / row, 1), share * self.pause
        decay = 0.5 ** (share / half_life)
        tally = Tally(
            past.sums * 0.5 ** ((shares + pause) / half_life) + latest.sums,
            past.totals * decay + latest.totals,
            past.squared_periods * decay + latest.totals[0] ** 2,
            past.all_time_weight + latest.totals[0],
        )
        change = np.minimum(shares + pause, 1)
        ratios = (1 - change) * self.past_ratios + change * tally.relative_losses(prior)
        return tally, ratios, share
