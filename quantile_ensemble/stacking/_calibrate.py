"""Stage 3: steps that move the combined quantiles, each learned on held-out rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._maths.recalibration import (
    recalibrated_levels,
    recalibrating_offset,
)
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.stacking._combine import Combined
from quantile_ensemble.stacking._segments import correct_segments, warn_of_misses

_MAX_SEGMENT_STEPS = 3


class Step(Protocol):
    """A fitted correction."""

    def apply(self, q: FloatArray, levels: FloatArray, X: TypedTable) -> FloatArray:
        """Move the quantiles of some rows, at the fitted levels."""


# From forecasts of held-out rows, to any step that they call for and its result.
Calibrator: TypeAlias = Callable[[Forecasts, Data], tuple[Step | None, Forecasts]]


def calibrate(
    calibrators: Sequence[Calibrator], combined: Combined
) -> tuple[list[Step], Combined]:
    """Learn each step from what the earlier ones leave."""
    steps, (members, result, _) = [], combined
    idle: set[Calibrator] = set()
    for calibrator in calibrators:
        if calibrator not in idle:  # It would find nothing again.
            step, result = calibrator(result, members.rows)
            idle = set() if step else idle | {calibrator}
            steps += [step] if step else []
    return steps, combined._replace(result=result)


def self_check(
    tolerance: float = 0.0, *, within_segments: bool = True
) -> list[Calibrator]:
    """List the corrections that are tried: of all the rows, and then of segments."""
    overall = partial(recalibrate, tolerance=tolerance)
    segments = [correct_segments] * _MAX_SEGMENT_STEPS if within_segments else []
    # One step widens at most five times over, and segments change the whole's shape.
    return [
        overall,
        *segments,
        overall,
        partial(warn_of_misses, within_segments=within_segments),
    ]


@dataclass(frozen=True, eq=False)
class Recalibration:
    """Reads each level at another, or shifts a single one."""

    levels: FloatArray
    offset: float = 0.0

    def apply(self, q: FloatArray, levels: FloatArray, X: TypedTable) -> FloatArray:
        """Move the quantiles of some rows, at the fitted levels."""
        return interpolate(q, levels, self.levels) + self.offset


def recalibrate(
    seen: Forecasts, rows: Data, tolerance: float = 0.0
) -> tuple[Step | None, Forecasts]:
    """Correct the levels, if they miss clearly and by more than a tolerance."""
    levels = recalibrated_levels(seen, rows.clusters, tolerance)
    offset = recalibrating_offset(seen, rows.clusters, tolerance)
    if not offset and np.array_equal(levels, seen.levels):
        return None, seen
    step = Recalibration(levels, offset)
    return step, seen._replace(q=step.apply(seen.q, seen.levels, rows.X))
