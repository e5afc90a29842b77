"""The one encoder that turns typed columns into finite numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantile_ensemble._preprocessing.evidence import evidence_for
from quantile_ensemble._preprocessing.features import Features
from quantile_ensemble._preprocessing.outliers import RobustScale, drop_rounding_noise
from quantile_ensemble._preprocessing.relevance import RelevanceTest
from quantile_ensemble._splits import inner_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.base import (
    ColumnEncoder,
    EncodingOptions,
    OutOfFold,
)
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows, Split

_N_FOLDS = 5


class Output(NamedTuple):
    """An encoded column's source, and what its name adds to the source's."""

    column: int
    suffix: str
    prefix: str = ""


class TableEncoder:
    """Collect the features that each column's kind makes, and impute and scale them.

    The numbers come first, each imputed by its median. Then come an indicator for each
    that had missing values, the target means, and the kinds' own indicators.

    With ``standardize``, numbers are scaled and constant outputs are dropped. Without
    it, a complete table of numbers passes through unchanged.

    A text's features are dropped unless they predict the target. Without
    ``use_target``, that is all the target is used for.
    """

    def __init__(
        self,
        *,
        standardize: bool = True,
        use_target: bool = True,
        for_trees: bool = False,
    ) -> None:
        self.standardize = standardize
        self.options = EncodingOptions(use_target, for_trees)

    def fit_transform(self, data: Data, rng: np.random.Generator) -> FloatArray:
        """Learn the encoding, and encode each training row without its own target."""
        return self.fit_features(data, rng).whole

    def fit_features(
        self, data: Data, rng: np.random.Generator, folds: list[Split] | None = None
    ) -> Features:
        """Do the same, for a model that goes on to validate itself."""
        values, readers = data.X.timed_values, data.X.schema.readers
        self.encoders: dict[int, ColumnEncoder] = {
            column: readers[column].make_encoder(
                _once_per_group(values[:, column], data.groups), self.options
            )
            for column in np.flatnonzero(~np.isnan(values).all(axis=0)).tolist()
        }
        if clock := data.X.schema.clock:
            self.encoders = clock.with_calendar(self.encoders, data, self.options)
        numbers = self._numbers(values, data.X.blocks)
        self._fit_imputation(numbers)

        numbers, learned = self._impute(numbers), []
        if self._supervised():
            folds = folds or inner_folds(_N_FOLDS, data, rng)
            learned = self._fit_target_means(data, numbers, folds)
        measures = np.column_stack([numbers, *(means for means, _ in learned)])
        self.scale = None
        if self.standardize and measures.size:
            self.scale = RobustScale(measures)
        encoded = self._assemble(measures, values)
        self.is_kept = (np.ptp(encoded, axis=0) > 0) | (not self.standardize)
        self._drop_irrelevant(encoded, data)

        def encode_for(train: Rows) -> FloatArray:
            inner = (
                inner_folds(_N_FOLDS, data.take(train), rng) if len(train) > 1 else []
            )
            folds = [(train, np.arange(len(data)))]
            folds += [(train[rest], train[part]) for rest, part in inner]
            return self._encode(data.X, [again(folds) for _, again in learned])

        if not learned:
            return Features(self._select(encoded))
        whole, is_level = (
            self._select(encoded),
            [o.suffix == "_mean" for o in self.outputs()],
        )
        return Features(
            whole,
            encode_for,
            lambda: np.where(is_level or False, self.transform(data.X), whole),
            folds,
        )

    def transform(self, X: TypedTable) -> FloatArray:
        """Encode new rows."""
        means = [e.target_means(X.values[:, c]) for c, e in self._supervised()]
        return self._encode(X, means)

    def outputs(self) -> list[Output]:
        """Tell where each output column comes from."""
        outputs = self._all_outputs()
        return [outputs[i] for i in np.flatnonzero(self.is_kept)]

    def feature_names(self, input_names: Sequence[str]) -> list[str]:
        """Name the output columns, as scikit-learn's encoders would."""
        return [
            f"{prefix}{input_names[column]}{suffix}"
            for column, suffix, prefix in self.outputs()
        ] or ["constant"]

    def _fit_target_means(
        self, data: Data, numbers: FloatArray, folds: list[Split]
    ) -> list[tuple[FloatArray, OutOfFold]]:
        values, supervised = data.X.values, self._supervised()
        plain = [
            encoder.indicators(data.X.timed_values[:, column])
            for column, encoder in self.encoders.items()
            if encoder.indicator_names and not encoder.uses_target
        ]
        labels = [values[:, column] for column, _ in supervised]
        evidence = evidence_for(labels, np.hstack([numbers, *plain]), data)
        return [
            encoder.fit_target_means(values[:, column], each, folds)
            for (column, encoder), each in zip(supervised, evidence, strict=True)
        ]

    def _supervised(self) -> list[tuple[int, ColumnEncoder]]:
        return [(c, e) for c, e in self.encoders.items() if e.uses_target]

    def _all_outputs(self) -> list[Output]:
        encoders, numbers = self.encoders.items(), self._number_outputs()
        partial = [numbers[i] for i in np.flatnonzero(self.has_missing)]
        return [
            *numbers,
            *(output._replace(prefix="missingindicator_") for output in partial),
            *(
                Output(c, name)
                for c, e in self._supervised()
                for name in e.target_names
            ),
            *(Output(c, name) for c, e in encoders for name in e.indicator_names),
        ]

    def _number_outputs(self) -> list[Output]:
        encoders = self.encoders.items()
        return [Output(c, name) for c, e in encoders for name in e.number_names]

    def _fit_imputation(self, numbers: FloatArray) -> None:
        self.medians = np.median(numbers, axis=0)
        self.has_missing = np.isnan(self.medians)
        outputs, seen = self._number_outputs(), set()
        for i in np.flatnonzero(self.has_missing):
            is_missing = np.isnan(numbers[:, i])
            present = numbers[~is_missing, i]
            self.medians[i] = np.median(present) if len(present) else 0
            if self.encoders[outputs[i].column].shares_indicators:
                pattern = outputs[i].column, is_missing.tobytes()
                self.has_missing[i] = pattern not in seen
                seen.add(pattern)

    def _drop_irrelevant(self, encoded: FloatArray, data: Data) -> None:
        """Drop the optional features that add nothing to the other columns."""
        optional = [c for c, e in self.encoders.items() if e.has_optional_numbers]
        if not optional:
            return
        sources = np.array([output.column for output in self._all_outputs()], int)
        is_number = np.arange(len(sources)) < len(self.medians)
        test = RelevanceTest(encoded[:, ~np.isin(sources, optional)], data)
        for column in optional:
            numbers, rest = (sources == column) & [is_number, ~is_number]
            if test.passes(encoded[:, numbers]):
                continue
            self.is_kept[numbers] = False
            if self.encoders[column].is_optional and not test.passes(encoded[:, rest]):
                self.is_kept[rest] &= test.has_standout(data.X.values[:, column])

    def _encode(self, X: TypedTable, means: list[FloatArray]) -> FloatArray:
        values = X.timed_values
        numbers = self._impute(self._numbers(values, X.blocks))
        return self._select(self._assemble(np.column_stack([numbers, *means]), values))

    def _numbers(self, values: FloatArray, blocks: dict[int, FloatArray]) -> FloatArray:
        numeric = {c: e for c, e in self.encoders.items() if e.number_names}
        if all(type(encoder) is ColumnEncoder for encoder in numeric.values()):
            return values[:, list(numeric)]  # Much faster on a wide table.
        return np.hstack(
            [e.numbers(blocks.get(c, values[:, c])) for c, e in numeric.items()]
        )

    def _impute(self, numbers: FloatArray) -> FloatArray:
        is_missing = np.isnan(numbers)
        filled = np.where(is_missing, self.medians, numbers)
        return np.hstack([filled, is_missing[:, self.has_missing]])

    def _assemble(self, measures: FloatArray, values: FloatArray) -> FloatArray:
        if self.scale is not None:
            measures = drop_rounding_noise(
                self.scale.compress(self.scale.apply(measures))
            )
        indicators = [
            encoder.indicators(values[:, column])
            for column, encoder in self.encoders.items()
            if encoder.indicator_names
        ]
        return np.hstack([measures, *indicators])

    def _select(self, encoded: FloatArray) -> FloatArray:
        # With no feature left, a model still learns the marginal distribution.
        if not self.is_kept.any():
            return np.zeros((len(encoded), 1))
        return np.ascontiguousarray(encoded[:, self.is_kept])


def _once_per_group(values: FloatArray, groups: np.ndarray | None) -> FloatArray:
    """Count a value once in each group: one that only a single group has is rare."""
    if groups is None or (groups == groups[0]).all():
        return values
    pairs = (np.unique(each, return_inverse=True)[1] for each in (values, groups))
    keys = np.ravel_multi_index(tuple(pairs), (len(values), len(values)))
    return values[np.unique(keys, return_index=True)[1]]
