"""Notice rows that are unlike those of training.

A cell is *unusual* if it is missing, a new category, or past a near limit. A column has
shifted if a call has far more unusual cells than training allows, or if a cell is past
a far limit.
"""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from scipy.special import rel_entr

from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._maths.ranges import both_limits, date_limits, number_limits
from quantile_ensemble._tables.containers import column_position
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.base import Empty
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.schema import Schema
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows

# The first axis of the counts. New categories have the codes above the known ones.
_MISSING, _BELOW, _ABOVE, _FAR_BELOW, _FAR_ABOVE = range(5)
# A log-likelihood ratio that chance reaches about once in a million tests.
_EVIDENCE = 13
# A shift must also matter: this many times the odds in training, and this much more.
_MIN_FACTOR, _MIN_SHARE = 2, 0.01
_UPPER_LIMITS = {
    "number": number_limits,
    "time": number_limits,
    "vector": number_limits,
    "date": date_limits,
}
# With more than this share of new texts in fit, a model has been validated on new ones.
_MAX_NEW_TEXTS = 0.5
_MAX_NAMED_COLUMNS = 5
_ADVICE = {
    "missing": "Restore the missing values, or fit without the column.",
    "label": (
        "Check the spelling of the categories. If new ones are expected, pass the "
        "column as `groups` to fit, or fit without it."
    ),
    "number": (
        "Check the units, or fit on rows that cover the new range. If the column tells "
        "the time, name it in StackingQuantileRegressor(time=...)."
    ),
    "date": (
        "To forecast later dates, use StackingQuantileRegressor(time=...), and make "
        "any other date a difference from that one. Or fit on rows that cover them."
    ),
    "text": "If new texts are expected, pass the column as `groups` to fit.",
    "vector": "Make the vectors as in fit, with the same encoder and scaling.",
}


@dataclass(frozen=True, eq=False)
class TrainingSummary:
    """A few numbers for each column, which say what new rows may look like."""

    limits: FloatArray  # Below, above, far below and far above.
    # The expected shares of missing, low and high cells. 1 switches a test off.
    shares: FloatArray
    n_rows: int
    # What a row counts for: less than 1 if its whole group shares its value.
    row_weights: FloatArray
    checked: list[int]
    # The column of each entry in the arrays above. A vector has one for each element.
    sources: Rows

    @classmethod
    def of(cls, data: Data, traits: Traits) -> Self | None:
        """Summarize the training rows, unless there is nothing to check later."""
        if data.X.parsed is None:  # A sparse table that only foreign models read.
            return None
        schema, checked = data.X.schema, _checked_columns(data.X.schema, traits)
        values, sources = _cells(data.X, checked)
        n_rows, width = values.shape
        limits = np.tile([[-np.inf], [np.inf]], (2, width))
        shares, row_weights = np.ones((3, width)), np.ones(width)
        labels = np.arange(n_rows) if data.groups is None else data.groups
        _, first, groups = np.unique(labels, return_index=True, return_inverse=True)

        for i in np.flatnonzero(np.isin(sources, checked)):
            reader, column = schema.readers[sources[i]], values[:, i]
            kind = reader.kind
            if data.groups is not None and column.tolist() == data.groups.tolist():
                continue  # New groups are expected, and so are their numbers.
            shares[_MISSING, i] = np.isnan(column).mean()
            if np.array_equal(column, column[first[groups]], equal_nan=True):
                row_weights[i] = len(first) / n_rows
            finite = column[np.isfinite(column)]
            if clock := _clock_at(schema, sources[i]):
                limits[:, i], shares[_BELOW, i] = clock.shift_limits(column), 0
            elif isinstance(reader, Categories):
                share = _share_of_new(reader, column, groups)
                if kind != "text" or share < _MAX_NEW_TEXTS:
                    limits[1, i] = len(reader.categories) - 0.5
                    shares[_ABOVE, i] = share
            elif kind in _UPPER_LIMITS and traits.checks_ranges and len(finite):
                low, high = both_limits(_UPPER_LIMITS[kind], finite)
                limits[:, i] = low.near, high.near, low.far, high.far
                shares[_BELOW, i] = np.mean(column < low.near)
                shares[_ABOVE, i] = np.mean(column > high.near)
        if shares.min() == 1:
            return None
        return cls(limits, shares, n_rows, row_weights, checked, sources)

    def later(self, schema: Schema, seconds: float) -> Self:
        """Move the limits of the time on, after later outcomes."""
        limits = self.limits.copy()
        limits[1::2, cast(Any, schema.clock).column] += seconds
        return replace(self, limits=limits)

    def count(self, X: TypedTable) -> FloatArray:
        """Count each column's unusual cells in a chunk that was just predicted.

        A cell past a far limit also counts by its distance, as 1 at that limit.
        """
        values = self._read(X) if X.parsed is None else _cells(X, self.checked)[0]
        low, high = self.limits[:2]
        counts = np.zeros((5, len(low)))
        odd = np.flatnonzero(~((low <= values) & (values <= high)).all(axis=0))
        if len(odd):
            values, limits = values[:, odd], self.limits[:, None, odd]
            cells = [np.isnan(values), values < low[odd], values > high[odd]]
            counts[:_FAR_BELOW, odd] = np.count_nonzero(cells, axis=1)
            with np.errstate(all="ignore"):
                distance = (values - limits[:2]) / (limits[2:] - limits[:2])
                counts[_FAR_BELOW:, odd] = distance.sum(axis=1, where=distance > 1)
        return counts

    def describe_shift(self, counts: FloatArray, X: TypedTable) -> str | None:
        """Return the warning for a call's counts, if they call for one."""
        if not counts.any():
            return None
        shares = counts[:_FAR_BELOW] / X.shape[0]
        raised = _MIN_FACTOR * self.shares
        is_shifted = shares > raised / (raised + 1 - self.shares) + _MIN_SHARE
        if is_shifted.any():
            evidence = _log_likelihood_ratio(
                self.shares, self.n_rows, shares, X.shape[0]
            )
            is_shifted &= self.row_weights * evidence > _EVIDENCE
        # Among many times the training rows, a few outliers are to be expected.
        is_shifted[_BELOW:] |= counts[_FAR_BELOW:] > X.shape[0] / self.n_rows
        if not is_shifted.any():
            return None
        by_column = np.zeros((X.shape[1], len(shares)))
        np.maximum.at(by_column, self.sources, (shares * is_shifted).T)
        return _message(X.schema, by_column.T)

    def _read(self, X: TypedTable) -> FloatArray:
        """Read the checked columns of rows that the model took as they were given."""
        needed = {*self.sources[self.shares.min(axis=0) < 1]}
        needed.update(X.schema.clock.columns if X.schema.clock else [])
        readers = [
            reader if position in needed or reader.kind == "vector" else Empty()
            for position, reader in enumerate(X.schema.readers)
        ]
        schema = replace(X.schema, readers=tuple(readers))
        try:
            table = TypedTable(schema, X.raw, parsed=schema.read(X.raw, []))
            return _cells(table, self.checked)[0]
        except Exception:  # The model could use these cells, so they are no error.
            return np.empty((0, len(self.sources)))


def _cells(X: TypedTable, checked: list[int]) -> tuple[FloatArray, Rows]:
    """Return the numbers to check, and the column that each comes from.

    A vector's first element stands in its place, and the others follow the last column.
    """
    values, sources = X.timed_or_missing, np.arange(X.shape[1])
    for position in [p for p in checked if X.schema.readers[p].kind == "vector"]:
        elements = X.blocks[position]
        values = np.hstack([values, elements[:, 1:]])
        values[:, position] = elements[:, 0]
        sources = np.r_[sources, np.full(elements.shape[1] - 1, position)]
    return values, sources


def _clock_at(schema: Schema, position: int) -> Any:
    """Return the clock, if this column stands for its time."""
    return schema.clock if schema.clock and position == schema.clock.column else None


def _checked_columns(schema: Schema, traits: Traits) -> list[int]:
    """List the columns that are used, and that the model does not expect to drift."""
    drifting, names = traits.drifting_columns, schema.columns
    if isinstance(drifting, slice):
        exempt: set[int | None] = set(range(len(names))[drifting])
    else:
        exempt = {column_position(column, names) for column in drifting}
    if schema.layout:
        exempt |= set(range(len(names))) - set(schema.layout.features)
    return [
        position
        for position, reader in enumerate(schema.readers)
        if position not in exempt and reader.kind not in ("empty", "identifier")
    ]


def _share_of_new(reader: Categories, column: FloatArray, groups: Rows) -> float:
    """Return the share of rows whose category would be new without their group.

    With a group for each row, this is the estimate of Good and Turing.
    """
    is_known = column < len(reader.categories)
    codes, groups = column[is_known].astype(np.intp), groups[is_known]
    _, pair, in_group = np.unique(
        codes * len(column) + groups, return_inverse=True, return_counts=True
    )
    elsewhere = np.bincount(codes)[codes] - in_group[pair]
    n_new = np.sum(elsewhere < reader.min_rows) + np.sum(~is_known & ~np.isnan(column))
    return float(n_new / len(column))


def _log_likelihood_ratio(a: FloatArray, n: int, b: FloatArray, m: int) -> FloatArray:
    """Return half the G statistic for a share a of n rows, and b of m rows."""
    pooled = (n * a + m * b) / (n + m)

    def divergence(share: FloatArray) -> FloatArray:
        return rel_entr(share, pooled) + rel_entr(1 - share, 1 - pooled)

    return n * divergence(a) + m * divergence(b)


def _message(schema: Schema, shares: FloatArray) -> str:
    """Word the shares of unusual cells, which are zero where nothing has shifted."""
    # It quotes no cell, so that Python shows it once for a loop over single rows.
    columns = np.flatnonzero(shares.any(axis=0))
    columns = columns[np.argsort(-shares.sum(axis=0)[columns], kind="stable")]
    findings, advice = [], {}
    wording = _ADVICE | (schema.clock.shift_advice if schema.clock else {})
    for position in columns[:_MAX_NAMED_COLUMNS]:
        for test in np.flatnonzero(shares[:, position]).tolist():
            topic, finding = _finding(schema, position, test)
            share = shares[test, position]
            rows = f"{share:.0%}" if share >= 0.01 else "under 1%"
            name = schema.columns[position]
            findings.append(f"Column {name!r} {finding} in {rows} of the rows.")
            advice[topic] = wording[topic]
    if (n_more := len(columns) - _MAX_NAMED_COLUMNS) > 0:
        findings.append(f"{n_more} more of the columns shifted too.")
    problem = "X is unlike the training rows, so intervals may cover far too little."
    message = " ".join([problem, *findings, *advice.values()])
    if schema.layout:
        return message.replace("StackingQuantileRegressor", "ForecastCombiner")
    return message


def _finding(schema: Schema, position: int, test: int) -> tuple[str, str]:
    """Return the topic of the advice, and what was seen."""
    kind = schema.readers[position].kind
    if test == _MISSING:
        return "missing", "is missing more often than in fit,"
    if clock := _clock_at(schema, position):
        return clock.shift_findings[test == _ABOVE]
    if kind == "date":
        side = "later than the last" if test == _ABOVE else "earlier than the first"
        return "date", f"is outside its range in fit, {side} date,"
    if kind in _UPPER_LIMITS:
        side = "above" if test == _ABOVE else "below"
        topic = "vector" if kind == "vector" else "number"
        return topic, f"is well {side} its range in fit"
    if kind == "text":
        return "text", "held mostly recurring texts in fit, but holds new ones"
    return "label", "holds new categories"
