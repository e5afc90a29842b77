"""Monotone constraints: on the columns, the net's inputs and the distribution."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from quantile_ensemble._maths.pareto import PRIOR_SHAPE
from quantile_ensemble._maths.shape import DistributionShape
from quantile_ensemble._maths.tails import EmpiricalTail
from quantile_ensemble._preprocessing.embedding import Embedding
from quantile_ensemble._preprocessing.encoding import Output
from quantile_ensemble._tables.containers import column_position
from quantile_ensemble._tables.schema import Schema
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.distribution import QuantileDistribution

# The shares of a tail at which it is averaged over the rows.
_TAIL_SHARES = np.geomspace(1, 1e-4, 25)


def given_signs(monotonic_cst: Any) -> np.ndarray:
    """Return the values of the constraints, whether those are by name or position."""
    if hasattr(monotonic_cst, "items"):  # A dict, or a pandas Series.
        monotonic_cst = [*dict(monotonic_cst).values()]
    return np.array([] if monotonic_cst is None else monotonic_cst, object)


def check_constraints(monotonic_cst: Any) -> None:
    """Refuse constraints that could suit no table."""
    signs = given_signs(monotonic_cst)
    if signs.ndim != 1 or not all(
        isinstance(s, Real) and s in (-1, 0, 1) for s in signs
    ):
        raise ValueError(
            "monotonic_cst must give 1 (increasing), -1 (decreasing) or 0 (free) for "
            f"each column, or be a dict of those by name; got {monotonic_cst!r}."
        )


def column_signs(monotonic_cst: Any, schema: Schema) -> FloatArray:
    """Return the direction of each column, and refuse one that can have none."""
    columns = schema.columns
    signs = np.zeros(len(columns))
    if hasattr(monotonic_cst, "items"):
        for name, sign in monotonic_cst.items():
            if (found := column_position(name, columns)) is None:
                raise ValueError(
                    f"monotonic_cst names {name!r}, but the columns of X are "
                    f"{columns}. If a Pipeline drops the names, call its "
                    "set_output(transform='pandas'), or give a list by position."
                )
            signs[found] = sign
    elif monotonic_cst is not None:
        if len(monotonic_cst) != len(columns):
            raise ValueError(
                f"monotonic_cst has {len(monotonic_cst)} values, but X has "
                f"{len(columns)} columns. Give one for each, or a dict by name."
            )
        signs[:] = monotonic_cst
    for position in np.flatnonzero(signs):
        is_time = schema.clock and position in schema.clock.columns
        if (kind := "time" if is_time else schema.readers[position].kind) != "number":
            raise ValueError(
                f"monotonic_cst needs numbers, but column {columns[position]!r} is "
                f"read as {kind!r}. Convert it to numbers, or leave it unconstrained."
            )
    return signs


class Inputs:
    """Embeds the constrained features apart, in views that rise as the target must."""

    def __init__(
        self,
        features: FloatArray,
        y: FloatArray,
        outputs: list[Output],
        signs: FloatArray,
        n_bins: int,
    ) -> None:
        # The indicator of a missing value, which has a prefix, has no order to keep.
        self.signs = np.array(
            [0 if o.prefix else signs[o.column] for o in outputs] or [0]
        )
        self.free = Embedding(self._free(features), y, n_bins, whiten=True)
        self.rising = None
        if self.signs.any():  # Whitening would mix the columns, with either sign.
            self.rising = Embedding(self._rising(features), y, n_bins, whiten=False)

    def transform(self, features: FloatArray) -> dict[str, np.ndarray]:
        """Return the arguments of the net."""
        inputs = {"x": self.free.transform(self._free(features))}
        if self.rising is not None:
            inputs["rising"] = self.rising.transform(self._rising(features))
        return inputs

    def _free(self, features: FloatArray) -> FloatArray:
        # Zeroed and not dropped, since there may be no other.
        return features * (self.signs == 0)

    def _rising(self, features: FloatArray) -> FloatArray:
        return (features * self.signs)[:, self.signs != 0]


def monotone_shape(
    shape: DistributionShape, rows: QuantileDistribution, weight: FloatArray
) -> DistributionShape:
    """Return a shape under which every quantile rises if those at the knots do.

    A tail that is scaled by its row's width would fall where the row narrows, so all
    rows get the mean tail of some. And a jump between two point masses would pass
    under the line of a row that is slightly lower, so there are none.
    """

    def mean_tail(start: float, sign: int) -> EmpiricalTail:
        p = min(start, 1 - start) * _TAIL_SHARES
        q = sign * rows.ppf((p if sign < 0 else 1 - p)[:, None])
        excesses = np.average(q - q[0], axis=1, weights=weight)
        if not (size := float(excesses[-1])):
            return EmpiricalTail(p, 1 - _TAIL_SHARES, PRIOR_SHAPE, 1.0, factor=0.0)
        last_slope = (1 - excesses[-2] / size) / np.log(p[-2] / p[-1])
        return EmpiricalTail(
            p, excesses / size, PRIOR_SHAPE, max(last_slope, 1e-3), size
        )

    tails = mean_tail(shape.knots[0], -1), mean_tail(shape.knots[-1], 1)
    return replace(shape, tails=tails, point_masses=np.empty(0))
