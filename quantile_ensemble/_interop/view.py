"""Typed columns, as a table that another library's model can take."""

from collections.abc import Mapping
from importlib.util import find_spec
from types import MappingProxyType
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from quantile_ensemble._interop import libraries
from quantile_ensemble._interop.wrappers import innermost
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._tables.cells import column_title
from quantile_ensemble._tables.containers import as_frame
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble._warnings import warn_user

# scikit-learn's boosting takes no more.
_MAX_CATEGORIES = 254


class ForeignView:
    """Each of the user's columns keeps its name and its place.

    What does not fit there, such as a date's weekday or more one-hot columns, follows
    the last column. A model whose settings speak of the columns gets nothing extra.
    """

    # For a categorical column, which categories the training rows hold often enough.
    # A view that was saved without this knows them all.
    known: Mapping[int, np.ndarray] = MappingProxyType({})

    def fit_transform(
        self, model: Estimator, data: Data, rng: np.random.Generator
    ) -> Table:
        """Decide what the model gets, and return the training rows in that form."""
        schema, final = data.X.schema, innermost(model)
        is_strict, has_pandas = libraries.has_column_params(model), find_spec("pandas")
        self.encoder = TableEncoder(standardize=False)
        encoded, outputs = self.encoder.fit_transform(data, rng), self.encoder.outputs()

        is_named = all(isinstance(name, str) for name in schema.columns)
        as_text = libraries.text_columns(final)
        self.keeps_gaps = libraries.takes_categories(final) or bool(as_text)
        # How each categorical column is passed, unless it is encoded.
        self.forms: dict[int, str] = {}
        self.known = {
            column: reader.frequent(data.X.values[:, column])
            for column, reader in enumerate(schema.readers)
            if isinstance(reader, Categories)
        }
        for column, reader in enumerate(schema.readers):
            if has_pandas and (column in as_text or schema.columns[column] in as_text):
                self.forms[column] = "text"
            elif n_known := len(self.known.get(column, ())):
                if has_pandas and libraries.takes_categories(final):
                    # A text is more than its category, so it is better encoded.
                    if is_strict or (n_known < _MAX_CATEGORIES and not reader.width):
                        self.forms[column] = "category"
                elif is_strict:
                    self.forms[column] = "code"
            if is_strict and reader.width > 1:
                warn_user(
                    f"{column_title(schema.columns[column])} goes mostly unused: the "
                    f"model's settings refer to columns, so a {reader.kind} cannot "
                    "become several. Turn it into columns of numbers, or drop it."
                )

        self.first: dict[int, int] = {}
        for position, output in enumerate(outputs):
            self.first.setdefault(output.column, position)
        self.extras = [
            position
            for position, (column, _, marks_missing) in enumerate(outputs)
            if not (is_strict or position == self.first[column] or column in self.forms)
            and not (marks_missing and self.keeps_gaps)
        ]

        self.names: list[Any] = list(range(len(schema.readers) + len(self.extras)))
        if is_named:
            described = self.encoder.feature_names(schema.columns)
            names = schema.columns + [described[i] for i in self.extras]
            self.names = _acceptable(names, libraries.forbidden_characters(final))
        self.backend: Any = None
        if is_named or {"text", "category"} & set(self.forms.values()):
            given = None if has_pandas else as_frame(data.X.source).implementation.value
            self.backend = given or "pandas"
        return self._arrange(data.X, encoded)

    def transform(self, X: TypedTable) -> Table:
        """Return new rows in the form of the training rows."""
        return self._arrange(X, self.encoder.transform(X))

    def _arrange(self, X: TypedTable, encoded: FloatArray) -> Table:
        columns = [self._column(X, i, encoded) for i in range(X.shape[1])]
        columns += list(encoded[:, self.extras].T)
        if self.backend is None:
            return np.column_stack(columns)
        named = dict(zip(self.names, columns, strict=True))
        if self.backend != "pandas":
            return nw.from_dict(named, backend=self.backend).to_native()
        import pandas as pd

        return pd.DataFrame(named)

    def _column(self, X: TypedTable, column: int, encoded: FloatArray) -> Any:
        values, reader = X.values[:, column], X.schema.readers[column]
        form = self.forms.get(column)
        if form and isinstance(reader, Categories):
            known = self.known.get(column, np.arange(len(reader.categories)))
            values = reader.renumber(values, known)
        if form == "text":
            return values.astype(str).astype(object)
        if form == "code":
            return np.nan_to_num(values, nan=-1)
        if form == "category" and isinstance(reader, Categories):
            import pandas as pd

            # Categories that fit did not know count as missing.
            codes = np.where(values < len(known), values, -1).astype(int)
            return pd.Categorical.from_codes(
                codes, [reader.categories[i] for i in known]
            )
        if column not in self.first:
            return np.zeros(len(values))
        feature = encoded[:, self.first[column]]
        keeps_nan = self.keeps_gaps and not isinstance(reader, Categories)
        return np.where(np.isnan(values), np.nan, feature) if keeps_nan else feature


def _acceptable(names: list[str], forbidden: str) -> list[str]:
    """Replace the characters that a library refuses, and keep the names distinct."""
    result: dict[str, None] = {}
    for name in names:
        name = name.translate(str.maketrans(forbidden, "_" * len(forbidden)))
        while name in result:
            name += "_"
        result[name] = None
    return list(result)
