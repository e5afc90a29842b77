"""Turn a labelled table into what an aggregator takes, each row in its own units."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from quantile_ensemble._labelled.completion import (
    ErrorModel,
    at_levels,
    centre_of,
    completed,
)
from quantile_ensemble._labelled.layout import TableLayout
from quantile_ensemble._maths.levels import distinct, nearest
from quantile_ensemble._maths.units import Units
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.numbers import Numbers
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.aggregators._forecasts import MemberForecasts
from quantile_ensemble.aggregators._missing import median

# Forecasts of no width get a unit of this share of the error to expect.
_MIN_UNIT = 0.1


class InputEncoder:
    """Completes the forecasts, and encodes the features and the step ahead.

    With series, a row's zero is the median of the models' medians, and its unit is the
    median of their widths. So one set of weights suits series of any size.
    """

    def __init__(self, layout: TableLayout, levels: FloatArray) -> None:
        self.layout, self.levels = layout, levels
        given = [level for columns in layout.models.values() for level in columns]
        self.grid = distinct(np.r_[levels, given, 0.5])[0]
        self.encoder = TableEncoder(use_target=False)
        self.errors = ErrorModel(layout, self.grid)

    def fit_transform(
        self, data: Data, rng: np.random.Generator
    ) -> tuple[MemberForecasts, Units]:
        """Learn from some rows, and encode them."""
        forecasts = at_levels(data.X, self.layout, self.grid)
        only_features = replace(data, X=self._features(data.X))
        features = self.encoder.fit_transform(only_features, rng)
        expected = self.errors.fit_predict(data, forecasts, features, rng)
        return self._join(forecasts, features, expected)

    def transform(self, X: TypedTable) -> tuple[MemberForecasts, Units]:
        """Encode new rows."""
        forecasts = at_levels(X, self.layout, self.grid)
        features = self.encoder.transform(self._features(X))
        return self._join(
            forecasts, features, self.errors.predict(X, forecasts, features)
        )

    def feature_names(self, input_names: list[str]) -> list[str]:
        """Name the encoded features."""
        names = list(input_names)
        if self.layout.windows:
            names[self.layout.windows.column] = "step"
        return self.encoder.feature_names(names)

    def _features(self, X: TypedTable) -> TypedTable:
        """Blank the other columns, and put the step ahead in the origin's place."""
        values, readers = np.full(X.shape, np.nan), list(X.schema.readers)
        values[:, self.layout.features] = X.values[:, self.layout.features]
        if windows := self.layout.windows:
            values[:, windows.column] = windows.steps(X).round(1)
            readers[windows.column] = Numbers()
        schema = replace(X.schema, readers=tuple(readers), clock=None)
        return replace(X, schema=schema, parsed=values)

    def _join(
        self, forecasts: FloatArray, features: FloatArray, expected: Units
    ) -> tuple[MemberForecasts, Units]:
        errors = expected.restore(self.errors.shape[None])
        forecasts = completed(forecasts, self.grid, errors)
        units = Units.plain(len(forecasts))
        if self.layout.series:
            widths = forecasts.std(axis=2, keepdims=True) / (
                ndtri(self.grid).std() or 1
            )
            size = np.maximum(median(widths)[:, 0], _MIN_UNIT * expected.size)
            units = Units(centre_of(forecasts, self.grid), size)
        forecasts = units.apply(forecasts[:, :, nearest(self.grid, self.levels)])
        by_model = dict(zip(self.layout.models, forecasts.swapaxes(0, 1), strict=True))
        return MemberForecasts.of(by_model, self.levels, features), units
