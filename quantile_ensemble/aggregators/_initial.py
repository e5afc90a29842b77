"""The weights that training starts from.

From equal weights, a short training cannot mute a model whose errors are a thousand
times another's. The result is then far worse than the best model, and far too wide.
"""

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._typing import FloatArray

_POWERS = (0, 1, 2, 4, 8, 16)
# Training makes up for this much, and flatter weights overfit less.
_TOLERANCE = 1.03
_MIN_LOGIT = -18.0
_MAX_ROWS = 5000


def logits_from_losses(
    forecasts: FloatArray,
    y: FloatArray,
    levels: FloatArray,
    weight: FloatArray,
    *,
    is_brief: bool,
) -> FloatArray:
    """Return the logarithms of weights in proportion to a power of 1 / loss.

    The power is the lowest whose mixture is nearly as good as any power's. So where
    the models are about equally good, the weights are equal. Before a training that
    ``is_brief``, it is simply the best.
    """
    rows = slice(None, None, len(y) // _MAX_ROWS + 1)

    def loss(q: FloatArray) -> float:
        return Forecasts(y[rows], q, levels, weight[rows]).loss() + 1e-300

    by_model = forecasts[rows].swapaxes(0, 1)
    logs = np.log([loss(q) for q in by_model])
    logits = np.maximum(np.outer(_POWERS, logs.min() - logs), _MIN_LOGIT)
    losses = np.array([loss(np.average(by_model, 0, np.exp(row))) for row in logits])
    return logits[np.argmax(losses <= (1 if is_brief else _TOLERANCE) * losses.min())]
