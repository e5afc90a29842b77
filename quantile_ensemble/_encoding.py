"""The one encoder that turns any table into finite numbers."""

from collections.abc import Sequence

import numpy as np
from sklearn.base import clone
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import OneHotEncoder, TargetEncoder

from quantile_ensemble import _columns
from quantile_ensemble._data import Data
from quantile_ensemble._scaling import RobustScale, drop_rounding_noise
from quantile_ensemble._splits import inner_folds
from quantile_ensemble._typing import FloatArray, Table

_DATE_PARTS = ("year", "season_sin", "season_cos", "weekday", "hour")
_MAX_ONE_HOT = 32
_FEW_LABELS = 10


class TableEncoder:
    """Encode numbers, dates and labels, with missing values anywhere.

    Numbers are imputed by their median, beside an indicator. A date becomes its trend,
    season, weekday and hour. Frequent labels are one-hot encoded, and a column of many
    labels is also replaced by the cross-fitted mean rank of the target.

    With ``standardize``, numbers are scaled and constant outputs are dropped. Without
    it, a complete table of numbers passes through unchanged.
    """

    def __init__(self, *, standardize: bool = True, use_target: bool = True) -> None:
        self.standardize = standardize
        self.use_target = use_target

    def fit_transform(self, data: Data, rng: np.random.Generator) -> FloatArray:
        """Learn the encoding, and encode each training row without its own target."""
        self.kinds = [_columns.infer_kind(c) for c in _columns.read_columns(data.X)]
        numbers, labels = self._read(data.X)
        self.imputer = self.one_hot = self.target_encoder = self.scale = None
        if numbers.size:
            self.imputer = SimpleImputer(strategy="median", add_indicator=True)
            self.imputer.fit(numbers)
        if labels.size:
            self.one_hot = OneHotEncoder(
                handle_unknown="infrequent_if_exist",
                min_frequency=2,
                max_categories=_MAX_ONE_HOT,
                sparse_output=False,
            ).fit(labels)
        # An identifier, which hardly ever repeats, has no mean to learn.
        counts = np.array([len(set(column)) for column in labels.T], dtype=int)
        self.has_many = (
            (counts > _FEW_LABELS) & (counts < 0.9 * len(data)) & self.use_target
        )
        means = self._fit_label_means(labels[:, self.has_many], data, rng)

        measures = np.hstack([self._impute(numbers), means])
        if self.standardize and measures.size:
            self.scale = RobustScale(measures)
        encoded = self._assemble(measures, labels)
        self.is_kept = (np.ptp(encoded, axis=0) > 0) | (not self.standardize)
        return self._select(encoded)

    def transform(self, X: Table) -> FloatArray:
        """Encode new rows."""
        numbers, labels = self._read(X)
        measures = self._impute(numbers)
        if self.target_encoder is not None:
            means = self.target_encoder.transform(labels[:, self.has_many])
            measures = np.hstack([measures, means])
        return self._select(self._assemble(measures, labels))

    def feature_names(self, input_names: Sequence[str]) -> list[str]:
        """Name the output columns."""
        numbers, labels, names = [], [], []
        for name, kind in zip(input_names, self.kinds, strict=True):
            if kind.startswith("date"):
                numbers += [f"{name}_{part}" for part in _DATE_PARTS]
            elif kind.startswith("number"):
                numbers.append(name)
            elif kind == "label":
                labels.append(name)
        if self.imputer is not None:
            names += list(self.imputer.get_feature_names_out(numbers))
        names += [f"{labels[i]}_mean" for i in np.flatnonzero(self.has_many)]
        if self.one_hot is not None:
            names += list(self.one_hot.get_feature_names_out(labels))
        return [names[i] for i in np.flatnonzero(self.is_kept)] or ["constant"]

    def _read(self, X: Table) -> tuple[FloatArray, np.ndarray]:
        numbers = [np.empty((X.shape[0], 0))]
        labels = [np.empty((X.shape[0], 0), dtype=object)]
        for column, kind in zip(_columns.read_columns(X), self.kinds, strict=True):
            values = _columns.convert(column, kind)
            if kind.startswith("number"):
                numbers.append(values)
            elif kind.startswith("date"):
                numbers += _date_parts(values)
            elif kind == "label":
                labels.append(values)
        return np.column_stack(numbers), np.column_stack(labels)

    def _impute(self, numbers: FloatArray) -> FloatArray:
        if self.imputer is None:
            return numbers
        return np.asarray(self.imputer.transform(numbers))

    def _fit_label_means(
        self, labels: np.ndarray, data: Data, rng: np.random.Generator
    ) -> FloatArray:
        means = np.empty(labels.shape)
        if labels.size:
            # Ranks have no units and no outliers.
            ranks = np.searchsorted(np.sort(data.y), data.y) / len(data)
            encoder = TargetEncoder(target_type="continuous", smooth=10.0)
            for train, test in inner_folds(5, data, rng):
                fitted = clone(encoder).fit(labels[train], ranks[train])
                means[test] = fitted.transform(labels[test])
            self.target_encoder = encoder.fit(labels, ranks)
        return means

    def _assemble(self, measures: FloatArray, labels: np.ndarray) -> FloatArray:
        if self.scale is not None:
            measures = drop_rounding_noise(
                self.scale.compress(self.scale.apply(measures))
            )
        if self.one_hot is None:
            return measures
        return np.hstack([measures, self.one_hot.transform(labels)])

    def _select(self, encoded: FloatArray) -> FloatArray:
        # With no feature left, a model still learns the marginal distribution.
        if not self.is_kept.any():
            return np.zeros((len(encoded), 1))
        return np.ascontiguousarray(encoded[:, self.is_kept])


def _date_parts(seconds: FloatArray) -> list[FloatArray]:
    days = seconds / 86_400
    years = days / 365.2425
    angle = 2 * np.pi * years
    weekday = (np.floor(days) + 3) % 7  # 1970 began on a Thursday.
    return [years, np.sin(angle), np.cos(angle), weekday, seconds % 86_400 / 3600]
