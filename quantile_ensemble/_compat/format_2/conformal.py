"""The tracker in format 2."""

from typing import NamedTuple

import numpy as np

from quantile_ensemble._compat.aliases import State
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.conformal import _tracker
from quantile_ensemble.conformal._offsets import Offsets


class _State(NamedTuple):
    shape: FloatArray
    scale: float
    shift: float
    trend: float
    lag: float
    lead: float


def install() -> None:
    """Make the old name importable."""
    vars(_tracker)["_State"] = _State


def upgrade(state: State) -> None:
    """Keep a tracker's offsets, which are the same for rows of any width."""
    if isinstance(old := state.get("_state_"), _State):
        constant = np.array([1.0, 0.0])
        state["_state_"] = Offsets(
            state["quantiles_"],
            old.shape * bool(old.scale),
            scale=constant * (old.scale or 1),
            shift=constant * old.shift,
            lag=constant * old.lag,
            lead=constant * old.lead,
            trend=old.trend / old.scale if old.scale else 0.0,
            largest_error=max(abs(old.shift), abs(old.lag)),
        )
