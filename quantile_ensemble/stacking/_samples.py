"""The samples of a plan's rows: for the aggregator, and for a member short of time."""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from quantile_ensemble._maths.sampling import draw_rows
from quantile_ensemble._splits import Plan
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._typing import FloatArray, Rows

_MIN_TRAINING_ROWS = 5
# A sample grows by up to this share, with the same number of rows of each category.
_EXTRA_SHARE = 0.5
_MAX_VALUES = 20  # A column of numbers with no more than these counts as categories.
_MAX_CELLS = 10_000_000


class Samples(NamedTuple):
    """Random samples, of which each larger one holds the smaller ones."""

    plan: Plan
    predictable: Rows  # The rows that some fold predicts.
    most_forecasts: int
    places: FloatArray  # A uniform number for each row of the data.
    weight: FloatArray | None
    extras: Rows  # Rows that a member must not miss, the most needed first.

    @classmethod
    def of(
        cls,
        plan: Plan,
        data: Data,
        most_forecasts: int | None,
        rng: np.random.Generator,
    ) -> Self:
        """Draw the order in which the rows are taken."""
        places = 1 - np.random.default_rng(0).random(len(data))
        order = rng.permutation(rows := plan.predicted)
        places[order] = np.arange(1, len(order) + 1) / len(order)
        n_forecasts = min(len(order), most_forecasts or len(order))
        return cls(plan, rows, n_forecasts, places, data.sample_weight, np.arange(0))

    def with_extras(self, data: Data) -> Self:
        """Make sure of some training rows in each fold, and in each category."""
        rng = np.random.default_rng(0)
        trains = [rng.choice(train, _MIN_TRAINING_ROWS) for train, _ in self.plan.folds]
        rows = rng.permutation(self.plan.rows)[: _MAX_CELLS // data.X.shape[1]]
        return self._replace(extras=np.r_[*trains, _rare_rows_first(data, rows)])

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
        extras = self.extras[: int(_EXTRA_SHARE * n_rows)]
        is_kept = np.zeros(len(data), bool)
        is_kept[drawn] = is_kept[extras] = True
        plan = self.plan.within(np.flatnonzero(is_kept), self.predicted(n_rows)[0])
        if self.weight is None:  # Rows that were chosen by X alone bias no quantile.
            return data, plan
        weight = self.weight.copy()
        weight[drawn], weight[extras] = new_weight, self.weight[extras]
        return replace(data, sample_weight=weight), plan

    def _draw(self, rows: Rows, n_rows: int) -> tuple[Rows, FloatArray | None]:
        weight = None if self.weight is None else self.weight[rows]
        drawn, weight = draw_rows(self.places[rows], weight, n_rows)
        return rows[drawn], weight


def _rare_rows_first(data: Data, rows: Rows) -> Rows:
    """Put each category's first row first, then each one's second, and so on."""
    ranks = np.full(len(rows), len(rows))
    for column, reader in zip(
        data.X.values[rows].T, data.X.schema.readers, strict=True
    ):
        if (
            isinstance(reader, Categories)
            or len(np.unique(column[:1000])) <= _MAX_VALUES
        ):
            order = column.argsort(kind="stable")
            ordered = column[order]
            within = np.arange(len(rows)) - ordered.searchsorted(ordered)
            ranks[order] = np.minimum(ranks[order], within)
    order = ranks.argsort(kind="stable")
    return rows[order[ranks[order] < len(rows)]]
