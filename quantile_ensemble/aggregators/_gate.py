"""What local weights may depend on."""

import numpy as np

from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._preprocessing.outliers import RobustScale
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray, Rows


class GateEncoder:
    """Encode the features, if any, and the models' spread and disagreement."""

    sees_features = True  # Not in some gates that earlier versions saved.
    models: Rows | None = None  # Those that it sees, if not all.

    def __init__(self, models: Rows | None = None) -> None:
        self.models = models

    def fit_transform(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> FloatArray:
        """Learn the encoding of forecasts in standard units, and of their features."""
        summary = _summarize(forecasts, self.models)
        self.scale, self.encoder = RobustScale(summary), None
        if data.X is None or data.X.is_encoded:
            return self._join(summary, data.X)
        self.encoder = TableEncoder(use_target=False)
        encoded = self.encoder.fit_transform(data, rng)
        return np.hstack([self._join(summary, None), encoded])

    def transform(
        self, forecasts: FloatArray, features: TypedTable | None
    ) -> FloatArray:
        """Encode new rows."""
        return self._join(_summarize(forecasts, self.models), features)

    def _join(self, summary: FloatArray, features: TypedTable | None) -> FloatArray:
        summary = self.scale.compress(self.scale.apply(summary))
        if features is None or not self.sees_features:
            return summary
        encoded = self.encoder.transform(features) if self.encoder else features.values
        return np.hstack([summary, encoded])


def _summarize(forecasts: FloatArray, models: Rows | None) -> FloatArray:
    """Return the consensus centre and width, and each model's departure from them."""
    forecasts = forecasts if models is None else forecasts[:, models]
    centres, widths = forecasts.mean(axis=2), forecasts.std(axis=2) + 1e-4
    centre, width = (
        np.median(each, axis=1, keepdims=True) for each in (centres, widths)
    )
    unit = width + centres.std(axis=1, keepdims=True) / 10
    summary = [
        centre,
        np.log(width),
        np.log(widths / width),
        np.arcsinh((centres - centre) / unit),
    ]
    # Rounded coarsely, or a width that is constant would be scaled up to pure noise.
    return np.hstack(summary).round(3)
