"""The samples of a plan's rows: for the aggregator, and for a member short of time."""

from dataclasses import replace
from typing import NamedTuple, Self, cast

import numpy as np

from quantile_ensemble._maths.sampling import sample_rows, some_of
from quantile_ensemble._random import draw_seed
from quantile_ensemble._splits import Plan
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.segments import segment_columns
from quantile_ensemble._typing import FloatArray, Rows

_MIN_TRAINING_ROWS = 5
# About this share of a sample is spread evenly over the segments.
_EVEN_SHARE = 0.5


class Samples(NamedTuple):
    """Random samples, of which each larger one holds the smaller ones."""

    plan: Plan
    predictable: Rows  # The rows that some fold predicts.
    most_forecasts: int
    seed: int
    weight: FloatArray | None
    # How many times more often each row is drawn, because its segment is rare.
    rarity: FloatArray | None = None

    @classmethod
    def of(
        cls,
        plan: Plan,
        data: Data,
        most_forecasts: int | None,
        rng: np.random.Generator,
    ) -> Self:
        """Draw the seed of the order in which the rows are taken."""
        rows = plan.predicted
        n_forecasts = min(len(rows), most_forecasts or len(rows))
        return cls(plan, rows, n_forecasts, draw_seed(rng), data.sample_weight)

    def with_rare_segments(self, data: Data) -> Self:
        """Make sure that even a small sample has some rows of each category."""
        smallest, n_segments = np.full(len(data), len(data)), 0
        for column in segment_columns(data.X):
            codes = np.unique(data.X.values[:, column], return_inverse=True)[1]
            smallest = np.minimum(smallest, np.bincount(codes)[codes])
            n_segments += int(codes.max()) + 1
        rarity = np.maximum(_EVEN_SHARE * len(data) / (n_segments or 1) / smallest, 1)
        return self._replace(rarity=rarity) if np.ptp(rarity) else self

    def predicted(self, n_rows: int | None = None) -> tuple[Rows, FloatArray | None]:
        """Return the rows that a sample of some size forecasts, and their weights."""
        size = min(n_rows or self.most_forecasts, self.most_forecasts)
        return self._draw(self.predictable, size)

    def whole_plan(self) -> Plan:
        """Return the plan for a fit on all the rows."""
        if self.most_forecasts == len(self.predictable):
            return self.plan
        return self.plan.within(self.plan.rows, self.predicted()[0])

    def for_member(self, data: Data, n_rows: int) -> tuple[Data, Plan]:
        """Return the data and the plan for a fit on about so many rows."""
        drawn, new_weight = self._draw(self.plan.rows, n_rows)
        few = [some_of(train, _MIN_TRAINING_ROWS) for train, _ in self.plan.folds]
        plan = self.plan.within(
            np.unique(np.r_[drawn, *few]), self.predicted(n_rows)[0]
        )
        if self.weight is None:  # Rows that were chosen by X alone bias no quantile.
            return data, plan
        weight = self.weight.copy()
        weight[drawn] = new_weight
        if self.rarity is not None and len(drawn) < len(self.plan.rows):
            weight[drawn] *= self.rarity[drawn]
        return replace(data, sample_weight=weight), plan

    def _draw(self, rows: Rows, n_rows: int) -> tuple[Rows, FloatArray | None]:
        if self.rarity is None or n_rows >= len(rows):
            return sample_rows(n_rows, rows, self.weight, self.seed)
        priority = self.rarity * (1 if self.weight is None else self.weight)
        drawn, weight = sample_rows(n_rows, rows, priority, self.seed)
        return drawn, cast(FloatArray, weight) / self.rarity[drawn]
