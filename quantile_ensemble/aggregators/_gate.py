"""What local weights may depend on."""

import numpy as np

from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.encoding import TableEncoder
from quantile_ensemble._tables.scaling import RobustScale
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray


class GateEncoder:
    """Encode the features, if any, and the models' spread and disagreement."""

    def fit_transform(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> FloatArray:
        """Learn the encoding of forecasts in standard units, and of their features."""
        summary = _summarize(forecasts)
        self.scale, self.encoder = RobustScale(summary), None
        if data.X is None or data.X.is_encoded:
            return self._join(summary, None if data.X is None else data.X.values)
        self.encoder = TableEncoder(use_target=False)
        return self._join(summary, self.encoder.fit_transform(data, rng))

    def transform(
        self, forecasts: FloatArray, features: TypedTable | None
    ) -> FloatArray:
        """Encode new rows."""
        summary = _summarize(forecasts)
        if features is None or self.encoder is None:
            return self._join(summary, None if features is None else features.values)
        return self._join(summary, self.encoder.transform(features))

    def _join(self, summary: FloatArray, encoded: FloatArray | None) -> FloatArray:
        summary = self.scale.compress(self.scale.apply(summary))
        return summary if encoded is None else np.hstack([summary, encoded])


def _summarize(forecasts: FloatArray) -> FloatArray:
    """Return the consensus centre and width, and each model's departure from them."""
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
