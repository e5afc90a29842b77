"""The one encoder that turns typed columns into finite numbers.

All that it learns comes from the rows of one fold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.dates import DAY
from quantile_ensemble._tables.labels import MISSING_LABEL, Labels
from quantile_ensemble._tables.scaling import RobustScale, drop_rounding_noise
from quantile_ensemble._tables.splits import inner_folds
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows, Split

DATE_PARTS = ("year", "season_sin", "season_cos", "weekday", "hour")
# A label's mean is shrunk as if it had this many more rows of the average.
_PRIOR_ROWS = 10.0


class LabelRule(NamedTuple):
    """Which labels of a column get indicators, and which the target's mean."""

    most_indicators: int
    most_without_means: int
    least_rows_beside_means: int
    gives_both: bool


# Given both for a label, a model can work out a fold's targets from how the mean moves
# without them. It then seems far better out of fold than it is.
_USUAL = LabelRule(32, 32, 20, gives_both=False)
# A tree pays for every column at every split, and finds its groups in a label's mean.
# With this many rows, that mean hardly moves.
_FOR_TREES = LabelRule(8, 4, 50, gives_both=True)


class Output(NamedTuple):
    """An encoded column's source, and what its name adds to the source's."""

    column: int
    suffix: str
    prefix: str = ""


class TableEncoder:
    """Encode numbers, dates and labels, with missing values anywhere.

    Numbers are imputed by their median, beside an indicator. A date becomes its trend,
    season, weekday and hour. Frequent labels are one-hot encoded. In a column of many
    labels, the others get the cross-fitted mean rank of the target.

    With ``standardize``, numbers are scaled and constant outputs are dropped. Without
    it, a complete table of numbers passes through unchanged.
    """

    def __init__(
        self,
        *,
        standardize: bool = True,
        use_target: bool = True,
        for_trees: bool = False,
    ) -> None:
        self.for_trees = for_trees
        self.standardize = standardize
        self.use_target = use_target

    def fit_transform(self, data: Data, rng: np.random.Generator) -> FloatArray:
        """Learn the encoding, and encode each training row without its own target."""
        values, readers = data.X.values, data.X.schema.readers
        kinds = np.array([reader.kind for reader in readers])
        kinds[np.isnan(values).all(axis=0)] = "empty"
        self.numbers = np.flatnonzero(np.isin(kinds, ["number", "time", "date"]))
        self.is_date = kinds[self.numbers] == "date"
        numbers = self._numbers(values)
        self.medians = np.median(numbers, axis=0)
        self.has_gaps = np.isnan(self.medians)
        self.medians[self.has_gaps] = np.nanmedian(numbers[:, self.has_gaps], axis=0)

        rule = _FOR_TREES if self.for_trees else _USUAL
        self.labels = [
            LabelEncoder(int(column), readers[column], values, rule, self.use_target)
            for column in np.flatnonzero(np.isin(kinds, ["label", "identifier"]))
        ]
        means = []
        if many := [own for own in self.labels if own.needs_mean.any()]:
            # Ranks have no units and no outliers.
            ranks = np.searchsorted(np.sort(data.y), data.y) / len(data)
            folds = data.folds or inner_folds(5, data, rng)
            means = [own.fit_means(values, ranks, data.weight, folds) for own in many]

        measures = np.column_stack([self._impute(numbers), *means])
        self.scale = None
        if self.standardize and measures.size:
            self.scale = RobustScale(measures)
        encoded = self._assemble(measures, values)
        self.is_kept = (np.ptp(encoded, axis=0) > 0) | (not self.standardize)
        return self._select(encoded)

    def transform(self, X: TypedTable) -> FloatArray:
        """Encode new rows."""
        means = [own.means[own.codes(X.values)] for own in self._averaged()]
        measures = np.column_stack([self._impute(self._numbers(X.values)), *means])
        return self._select(self._assemble(measures, X.values))

    def outputs(self) -> list[Output]:
        """Tell where each output column comes from."""
        numbers = [
            Output(int(column), suffix)
            for column, is_date in zip(self.numbers, self.is_date, strict=True)
            for suffix in ([f"_{part}" for part in DATE_PARTS] if is_date else [""])
        ]
        gaps = [numbers[i] for i in np.flatnonzero(self.has_gaps)]
        outputs = [
            *numbers,
            *(output._replace(prefix="missingindicator_") for output in gaps),
            *(Output(own.column, "_mean") for own in self._averaged()),
            *(Output(own.column, f"_{n}") for own in self.labels for n in own.names),
        ]
        return [outputs[i] for i in np.flatnonzero(self.is_kept)]

    def feature_names(self, input_names: Sequence[str]) -> list[str]:
        """Name the output columns, as scikit-learn's encoders would."""
        return [
            f"{prefix}{input_names[column]}{suffix}"
            for column, suffix, prefix in self.outputs()
        ] or ["constant"]

    def _averaged(self) -> list["LabelEncoder"]:
        return [own for own in self.labels if len(own.means)]

    def _numbers(self, values: FloatArray) -> FloatArray:
        if not self.is_date.any():
            return values[:, self.numbers]
        return np.column_stack(
            [
                date_parts(values[:, column]) if is_date else values[:, column]
                for column, is_date in zip(self.numbers, self.is_date, strict=True)
            ]
        )

    def _impute(self, numbers: FloatArray) -> FloatArray:
        is_gap = np.isnan(numbers)
        filled = np.where(is_gap, self.medians, numbers)
        return np.hstack([filled, is_gap[:, self.has_gaps]])

    def _assemble(self, measures: FloatArray, values: FloatArray) -> FloatArray:
        if self.scale is not None:
            measures = drop_rounding_noise(
                self.scale.compress(self.scale.apply(measures))
            )
        return np.hstack([measures, *(own.one_hot(values) for own in self.labels)])

    def _select(self, encoded: FloatArray) -> FloatArray:
        # With no feature left, a model still learns the marginal distribution.
        if not self.is_kept.any():
            return np.zeros((len(encoded), 1))
        return np.ascontiguousarray(encoded[:, self.is_kept])


class LabelEncoder:
    """One column's frequent labels, and optionally the target's mean for each label."""

    def __init__(
        self,
        column: int,
        reader: Labels,
        values: FloatArray,
        rule: LabelRule,
        use_target: bool,
    ) -> None:
        self.column, self.n_codes = column, len(reader.labels) + 2
        counts = np.bincount(self.codes(values), minlength=self.n_codes)
        has_means = use_target and np.count_nonzero(counts) > rule.most_without_means
        is_frequent = counts >= (rule.least_rows_beside_means if has_means else 2)
        is_frequent[-2] = False  # The code that all unknown labels share.
        by_count = np.argsort(-counts * is_frequent, kind="stable")
        is_frequent[by_count[rule.most_indicators - 1 :]] = False
        names = [*reader.labels, "", MISSING_LABEL]
        self.names = [names[code] for code in np.flatnonzero(is_frequent)]
        self.slots = np.where(is_frequent, np.cumsum(is_frequent) - 1, len(self.names))
        if counts[~is_frequent].any():
            self.names.append("infrequent_sklearn")
        self.needs_mean = has_means & (~is_frequent | rule.gives_both)
        self.means = np.empty(0)

    def codes(self, values: FloatArray) -> Rows:
        """Return the column's codes, the last of which is for a missing label."""
        own = values[:, self.column]
        return np.where(np.isnan(own), self.n_codes - 1, own).astype(np.intp)

    def one_hot(self, values: FloatArray) -> np.ndarray:
        """Return an indicator for each frequent label, and one for all the others."""
        return self.slots[self.codes(values), None] == np.arange(len(self.names))

    def fit_means(
        self, values: FloatArray, y: FloatArray, weight: FloatArray, folds: list[Split]
    ) -> FloatArray:
        """Learn each label's mean, and return the rows' means from the other folds."""
        codes, average = self.codes(values), np.average(y, weights=weight)

        def means(rows: Rows | slice) -> FloatArray:
            total = np.bincount(codes[rows], (weight * y)[rows], self.n_codes)
            size = np.bincount(codes[rows], weight[rows], self.n_codes)
            excess = self.needs_mean * (total - average * size)
            return average + excess / (size + _PRIOR_ROWS)

        self.means, held_out = means(slice(None)), np.empty(len(y))
        for train, test in folds:
            held_out[test] = means(train)[codes[test]]
        return held_out


def date_parts(seconds: FloatArray) -> FloatArray:
    """Return the trend, the season, the weekday and the hour."""
    days = seconds / DAY
    years = days / 365.2425
    angle = 2 * np.pi * years
    weekday = (np.floor(days) + 3) % 7  # 1970 began on a Thursday.
    return np.c_[years, np.sin(angle), np.cos(angle), weekday, seconds % DAY / 3600]
