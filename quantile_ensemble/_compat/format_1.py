"""All that is known of pickles in format 1, which must load and predict as they did.

They name modules that have moved, and hold encoders that read the raw table in their
own way. Those encoders stay in the loaded model, so what they need is kept here.
"""

import datetime
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from quantile_ensemble._compat.aliases import add_module
from quantile_ensemble._estimator.formats import UPGRADES
from quantile_ensemble._estimator.parameters import check_bounds
from quantile_ensemble._interop.adapter import QuantileAdapter
from quantile_ensemble._interop.predicting import predict_quantiles
from quantile_ensemble._interop.scorer import QuantileScorer
from quantile_ensemble._maths.levels import (
    empirical_quantiles,
    interpolate,
    is_among,
    median_index,
    nearest,
    sweep_outward,
)
from quantile_ensemble._maths.order_statistics import (
    outer_rank,
    shifted_order_statistic,
)
from quantile_ensemble._maths.shape import DistributionShape
from quantile_ensemble._preprocessing.outliers import RobustScale, drop_rounding_noise
from quantile_ensemble._tables.cells import Cells, columns_of
from quantile_ensemble._tables.kinds.base import ColumnKind, Empty
from quantile_ensemble._tables.kinds.categories import MISSING_CATEGORY, Categories
from quantile_ensemble._tables.kinds.dates import DateEncoder, Dates
from quantile_ensemble._tables.kinds.numbers import Numbers
from quantile_ensemble._tables.schema import Schema
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray
from quantile_ensemble.aggregators._layout import Layout
from quantile_ensemble.conformal import _base as conformal_base

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")


def install() -> None:
    """Make the old names importable, and register the upgrade."""
    add_module("_encoding", TableEncoder=TableEncoder)
    add_module("_scaling", RobustScale=RobustScale)
    add_module("_scorer", QuantileScorer=QuantileScorer)
    add_module("_wrappers", predict_quantiles=predict_quantiles)
    add_module("models._adapter", QuantileAdapter=QuantileAdapter)
    vars(conformal_base)["HeldOut"] = HeldOut
    UPGRADES[1] = _upgrade


def _upgrade(estimator: Estimator) -> None:
    """Bring the state up to format 2."""
    state: dict[str, Any] = estimator.__dict__
    state.setdefault("bounds", None)
    if hasattr(estimator, "conformity"):
        state["conformity"] = "additive"
    if "quantiles_" not in state:
        return
    names = state.pop("_column_names_")
    state["_atoms_"], state["_law_"] = (
        None,
        DistributionShape.normal(state["quantiles_"]),
    )
    state["_is_direct_"] = True
    if "_mean_boosters_" in state:
        state["_spread_"] = None
    if "_embedding_" in state:
        state["_embedding_"].logs = None
        state["_anchors_"] = state["quantiles_"]
    if "n_models" in state:
        state["_layout_"] = Layout(state["n_models"])
        state["n_models_"] = state["n_models"] or state["n_features_in_"]
    if state.get("mode_") == "level":
        state["_known_levels_"] = state["quantiles_"]
    if "_held_out_" in state:
        folds = state.pop("_held_out_")
        state["_models_"] = [fold.model for fold in folds]
        state["_strata_"] = None
        state["_model_limits_"] = check_bounds(None)
        state["_calibration_"] = Calibration(
            state["quantiles_"], folds, state.pop("_sizes_"), state.pop("_tails_")
        )
    readers = tuple(_readers(state))
    state["schema_"] = Schema(None if names is None else tuple(names), readers)


def _readers(state: dict[str, Any]) -> Sequence[ColumnKind]:
    """Describe the columns. Only an aggregator's are also read this way."""
    n_columns = state["n_features_in_"]
    if state.get("_encoder_") is not None:
        return list(state["_encoder_"].readers())
    if "n_models" in state and state["n_models"] is not None:
        n_forecasts = state["n_models"] * len(state["quantiles_"])
        return [Numbers()] * n_forecasts + [Empty()] * (n_columns - n_forecasts)
    inner = getattr(state.get("_models_", [None])[0], "schema_", None)
    return [Numbers()] * n_columns if inner is None else inner.readers


class TableEncoder:
    """Format 1's encoder, which guessed each column's kind by itself."""

    kinds: list[str]
    has_many: np.ndarray
    is_kept: np.ndarray
    imputer: Any
    one_hot: Any
    scale: Any
    target_encoder: Any

    def transform(self, X: TypedTable) -> FloatArray:
        """Encode new rows."""
        n_rows = X.shape[0]
        numbers, texts = [np.empty((n_rows, 0))], [np.empty((n_rows, 0), dtype=object)]
        for cells, kind in zip(columns_of(X.raw), self.kinds, strict=True):
            if kind == "label":
                texts.append(_labels(cells))
            elif kind != "empty":
                values = _numbers(cells, kind)
                numbers.append(
                    DateEncoder().numbers(values) if "date" in kind else values
                )
        measures, labels = np.column_stack(numbers), np.column_stack(texts)
        if self.imputer is not None:
            measures = np.asarray(self.imputer.transform(measures))
        if self.target_encoder is not None:
            means = self.target_encoder.transform(labels[:, self.has_many])
            measures = np.hstack([measures, means])
        if self.scale is not None:
            scaled = self.scale.compress(self.scale.apply(measures))
            measures = drop_rounding_noise(scaled)
        if self.one_hot is not None:
            measures = np.hstack([measures, self.one_hot.transform(labels)])
        if not self.is_kept.any():
            return np.zeros((n_rows, 1))
        return np.ascontiguousarray(measures[:, self.is_kept])

    def feature_names(self, input_names: Sequence[str]) -> list[str]:
        """Name the output columns."""
        numbers: list[str] = []
        labels: list[str] = []
        names = []
        for name, kind in zip(input_names, self.kinds, strict=True):
            if "date" in kind:
                numbers += [name + part for part in DateEncoder.number_names]
            elif kind != "empty":
                (labels if kind == "label" else numbers).append(name)
        if self.imputer is not None:
            names += list(self.imputer.get_feature_names_out(numbers))
        names += [f"{labels[i]}_mean" for i in np.flatnonzero(self.has_many)]
        if self.one_hot is not None:
            names += list(self.one_hot.get_feature_names_out(labels))
        return [names[i] for i in np.flatnonzero(self.is_kept)] or ["constant"]

    def readers(self) -> Iterator[ColumnKind]:
        """Say what each column was taken for."""
        labels: Any = iter([] if self.one_hot is None else self.one_hot.categories_)
        for kind in self.kinds:
            if kind == "label":
                yield Categories(tuple(next(labels)), is_exact=True)
            elif kind == "empty":
                yield Empty()
            else:
                yield Dates() if "date" in kind else Numbers()


def _labels(cells: Cells) -> np.ndarray:
    def spell(cell: Any) -> str:
        number = float(cell) if cells.values.dtype.kind in "biuf" else cell
        is_whole = isinstance(cell, Real | np.bool_) and float(cell).is_integer()
        return str(int(number) if is_whole else cell)

    is_blank = np.array([not text for text in cells.distinct.spellings])
    pairs = zip(cells.values, is_blank[cells.distinct.codes], strict=True)
    return np.array(
        [
            MISSING_CATEGORY if blank and not isinstance(c, str) else spell(c)
            for c, blank in pairs
        ],
        dtype=object,
    )


def _numbers(cells: Cells, kind: str) -> FloatArray:
    if cells.is_typed or not kind.endswith("text"):
        values = (Dates() if "date" in kind else Numbers()).read(cells, [])
    else:
        parse = _seconds if "date" in kind else _number
        values = np.array(list(map(parse, cells.distinct.spellings)))
        values = values[cells.distinct.codes]
    Schema((cells.name,), (Numbers(),)).refuse_infinity(values[:, None])
    return values


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan


def _seconds(text: str) -> float:
    try:
        moment = datetime.datetime.fromisoformat(
            text if _ISO_DATE.fullmatch(text) else ""
        )
    except ValueError:
        return np.nan
    return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()


class HeldOut(NamedTuple):
    """A model, and the residuals y - q of rows that it has not seen."""

    model: Estimator
    residuals: FloatArray
    weight: FloatArray


@dataclass(eq=False, repr=False)
class Calibration:
    """Format 1's calibration, which interpolated the residuals to a new level."""

    levels: FloatArray
    folds: list[HeldOut]
    sizes: np.ndarray
    tails: list[list[FloatArray]]

    @property
    def n_rows(self) -> int:
        """The effective number of calibration rows."""
        return int(self.sizes.sum())

    def shortages(self, levels: FloatArray, context: Any) -> dict[str, Any]:
        """Tell which levels cannot be bounded, as if all rows were one stratum."""
        unbounded = levels[outer_rank(levels, self.n_rows) == 0]
        return {"": (self.n_rows, unbounded)} if len(unbounded) else {}

    def bounds(
        self, forecasts: Sequence[FloatArray], levels: FloatArray, context: Any
    ) -> FloatArray:
        """Return the bounds at increasing levels, from each fold's forecasts."""
        grid, low, high = self.levels, min(levels[0], 0.5), max(levels[-1], 0.5)
        is_inside = (low < grid) & (grid < high) | (grid == 0.5)
        swept = np.union1d(levels, grid[is_inside & ~is_among(levels, grid)])
        shifts = np.stack([interpolate(q, grid, swept).T for q in forecasts], axis=2)
        bounds = np.column_stack(list(map(self._bound, swept[:, None], shifts)))
        return sweep_outward(bounds, median_index(swept))[:, swept.searchsorted(levels)]

    def _bound(self, level: FloatArray, shifts: FloatArray) -> FloatArray:
        sign = 1 if level[0] < 0.5 else -1
        tails = self.tails[nearest(self.levels, level)[0]]
        if not is_among(self.levels, level)[0]:
            tails = [
                empirical_quantiles(
                    sign * interpolate(fold.residuals, self.levels, level)[:, 0],
                    (np.arange(size) + 0.5) / max(size, 1),
                    fold.weight,
                )
                for fold, size in zip(self.folds, self.sizes, strict=True)
            ]
        rank = int(outer_rank(level, self.n_rows)[0])
        return sign * shifted_order_statistic(tails, sign * shifts, rank)
