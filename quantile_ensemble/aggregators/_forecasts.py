"""The members' forecasts with their names and levels: what joins a stack's stages."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.units import Units
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.aggregators import _missing


@dataclass(frozen=True, eq=False)
class MemberForecasts:
    """The quantiles of p members at m levels for n rows, and the rows' features."""

    names: tuple[str, ...]
    levels: FloatArray
    # The forecasts, member by member, and then the encoded features.
    matrix: FloatArray

    @classmethod
    def of(
        cls,
        forecasts: Mapping[str, FloatArray],
        levels: FloatArray,
        features: FloatArray,
        **more: Any,
    ) -> Self:
        """Join each member's (n, m) quantiles."""
        matrix = np.hstack([*forecasts.values(), features])
        return cls(tuple(forecasts), levels, matrix, **more)

    @property
    def values(self) -> FloatArray:
        """The (n, p, m) quantiles, which are not copied."""
        shape = len(self.names), len(self.levels)
        return self.matrix[:, : shape[0] * shape[1]].reshape(-1, *shape)

    @property
    def features(self) -> FloatArray:
        """The encoded features."""
        return self.matrix[:, len(self.names) * len(self.levels) :]

    def in_units(self, units: Units) -> Self:
        """Convert the forecasts."""
        values = units.apply(self.values).reshape(len(self.matrix), -1)
        return replace(self, matrix=np.hstack([values, self.features]))

    @cached_property
    def filled(self) -> FloatArray:
        """The same, with the others' median in the place of an absent member."""
        return _missing.filled(self.values)

    @property
    def table(self) -> TypedTable:
        """What an aggregator takes for X."""
        return TypedTable.of_encoded(self.matrix)


@dataclass(frozen=True, eq=False)
class HeldOutForecasts(MemberForecasts):
    """Forecasts of rows that the members did not learn from, beside those rows."""

    rows: Data

    @cached_property
    def row_losses(self) -> list[FloatArray]:
        """Each member's pinball loss on each row."""
        return [
            Forecasts(self.rows.y, q, self.levels, None).row_losses()
            for q in self.filled.swapaxes(0, 1)
        ]

    def without(self, names: Container[str]) -> Self:
        """Leave some members out."""
        kept = [i for i, name in enumerate(self.names) if name not in names]
        if len(kept) == len(self.names):
            return self
        matrix = np.hstack([*self.values.swapaxes(0, 1)[kept], self.features])
        return replace(self, names=tuple(self.names[i] for i in kept), matrix=matrix)

    def scores(self) -> dict[str, float]:
        """Return each member's mean pinball loss."""
        weight = self.rows.sample_weight
        means = (float(np.average(each, weights=weight)) for each in self.row_losses)
        return dict(zip(self.names, means, strict=True))

    def thinned(self, n_rows: int) -> Self:
        """Select at most so many rows, which stand for them all."""
        if len(self.rows) <= n_rows:
            return self
        kept, weight = self.rows.thinning(n_rows)
        rows = self.rows.reweighted(kept, weight)
        return replace(self, matrix=self.matrix[kept], rows=rows)


def column_name(name: str, level: float) -> str:
    """Name the column of a member's quantiles at a level."""
    return f"{name}_q{level:.12g}"
