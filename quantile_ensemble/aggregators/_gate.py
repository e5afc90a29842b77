"""What local weights may depend on."""

import numpy as np

from quantile_ensemble._data import Data
from quantile_ensemble._encoding import TableEncoder
from quantile_ensemble._scaling import RobustScale
from quantile_ensemble._typing import FloatArray, Table


class GateEncoder:
    """Encode the features, if any, and the models' spread and disagreement."""

    def __init__(
        self, forecasts: FloatArray, data: Data, rng: np.random.Generator
    ) -> None:
        self.scale = RobustScale(_summarize(forecasts))
        self.encoder = None
        if data.X is not None:
            self.encoder = TableEncoder(use_target=False)
            self.encoder.fit_transform(data, rng)

    def transform(self, forecasts: FloatArray, features: Table) -> FloatArray:
        """Encode rows of forecasts in standard units, and their features."""
        summary = self.scale.compress(self.scale.apply(_summarize(forecasts)))
        if self.encoder is None:
            return summary
        return np.hstack([summary, self.encoder.transform(features)])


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
