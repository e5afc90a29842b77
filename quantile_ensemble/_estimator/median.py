"""Check a median that was not fitted, but interpolated from distant levels."""

from collections.abc import Callable

import numpy as np

from quantile_ensemble._maths.levels import TOLERANCE
from quantile_ensemble._maths.sampling import independent_share_error
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray

# A level this near to 0.5 is as good as the median.
_NEAR = 0.05
_MAX_ROWS = 2000


def describe_false_median(
    predict_median: Callable[[TypedTable], FloatArray], data: Data, levels: FloatArray
) -> str | None:
    """Return a warning if the median clearly fails to halve the training targets."""
    is_near = np.abs(levels - 0.5).min() <= _NEAR + TOLERANCE
    if is_near or len(levels) == 1 or np.ptp(data.y) == 0:
        return None
    few = data.thinned(_MAX_ROWS)
    weight, excess = few.weight / len(few), few.y - predict_median(few.X)
    rounding = 1e-6 * np.median(np.abs(few.y - np.median(few.y)))
    below, above = weight @ (excess < -rounding), weight @ (excess > rounding)
    standard_error = independent_share_error(0.5, weight)
    if max(below, above) <= 0.5 + max(_NEAR, 3 * standard_error):
        return None
    side = f"{below:.0%} of the training targets are below"
    if above > below:
        side = f"{above:.0%} of the training targets are above"
    return (
        f"predict does not give the median: {side} it, because it is interpolated "
        "from fitted levels that are far from 0.5. Add 0.5 to `quantiles`, and fit "
        "again."
    )
