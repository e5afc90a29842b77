"""Axes on which a heavy tail does not press everything else into a line."""

from typing import Any

import numpy as np

from quantile_ensemble._typing import FloatArray
from quantile_ensemble.inspection._support import import_extra

NO_LIMITS = -np.inf, np.inf
_MARGINS = np.array([-0.05, 0.22])  # Of the height. The top one holds the legend.


def middle_share(values: FloatArray) -> float:
    """Return the share of an axis that the middle half of the values would get."""
    lowest, low, high, highest = np.quantile(values, [0, 0.25, 0.75, 1])
    return (high - low) / (highest - lowest) if highest > lowest else 1.0


def fit_x_axis(ax: Any, x: np.ndarray) -> None:
    """Give dates short labels, and whole numbers whole ticks."""
    if x.dtype.kind == "M":
        dates = import_extra("matplotlib.dates")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif (x == x.round()).all():
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def fit_y_axis(ax: Any, bands: FloatArray, y: FloatArray) -> tuple[float, float]:
    """Show the bands and all but stray outcomes. Return the limits that cut any off."""
    finite = bands[np.isfinite(bands)]
    # Most rows may be zero, as claims are. It is the others that need the room.
    amounts = y[y != 0] if y.any() else finite[finite != 0]
    if not len(amounts):
        return NO_LIMITS
    _choose_scale(ax, _trimmed(amounts, 0.005))
    scale = ax.yaxis.get_transform()
    needed = scale.transform(np.r_[finite, _trimmed(amounts, 0.02), y[y == 0]])
    drawn, span = scale.transform(np.r_[bands, y]), np.ptp(needed)
    is_near = np.abs(drawn - (needed.min() + needed.max()) / 2) <= span
    low, high = drawn[is_near].min(), drawn[is_near].max()
    limits = scale.inverted().transform([low, high] + (high - low) * _MARGINS)
    if span and not is_near.all():
        return ax.set_ylim(limits)
    # This leaves the axis free to grow with what the user adds.
    ax.update_datalim([(0, limits[1])], updatex=False)
    return NO_LIMITS


def _choose_scale(ax: Any, amounts: FloatArray) -> None:
    """Go logarithmic, but for a stretch around zero, if that spreads the amounts."""
    linear = 10 ** np.floor(np.log10(np.quantile(np.abs(amounts), 0.25)))
    spread = middle_share(np.arcsinh(amounts / linear))
    if middle_share(amounts) < min(0.15, spread / 2):  # A normal target has 0.26.
        ax.set_yscale("symlog", linthresh=linear, linscale=0.6, subs=range(2, 10))
        ax.yaxis.set_major_formatter("{x:,.12g}")


def _trimmed(values: FloatArray, share: float) -> FloatArray:
    return values.clip(*np.quantile(values, [share, 1 - share], method="nearest"))
