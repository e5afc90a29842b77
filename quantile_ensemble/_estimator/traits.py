"""The one record of what a model can do."""

import sys
from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

from quantile_ensemble._tables.reading import NO_ROLES, ColumnRoles

ANY_FOLD_COUNT = range(2, sys.maxsize)


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a model can do, and what it needs. The defaults are right for any model.

    A model returns these from ``_traits()``. They may depend on its hyperparameters,
    but not on a fit. Each change from a default buys speed or accuracy, or switches
    off a step that the model does not want.
    """

    relative_cost: float = 3
    """The rough length of a fit, from 1 to 5. A stack starts the longest first.
    Under a time limit, it shares the time out by this."""

    turn: int = 3
    """The place in the queue under a time limit. Models that are cheap for what they
    add to a stack come first, and the last are the first to be left out."""

    prefers_threads: bool = True
    """Whether fits may run in threads. If any member says no, a stack uses processes,
    which take seconds to start. Say no if the fit runs other people's code."""

    fold_counts: Container[int] = ()
    """The numbers of folds that one fit can forecast. For these, ``_fit`` gets
    ``request.folds``, and must return a forecast of each of the wanted rows, made
    without that row's fold. For any other number, a stack fits it once per fold."""

    reads_columns: bool = True
    """Whether the model uses the columns as this package reads them. If not, what
    the reader makes of a cell is no reason for a warning or an error."""

    merges_duplicates: bool = True
    """Whether ``merge_duplicates="auto"`` may merge rows, which loses their order."""

    learns_shape: bool = True
    """Whether the tails and point masses of its distributions are learned. If not,
    the tails are normal."""

    snaps_to_point_masses: bool = True
    """Whether forecasts near a point mass of the target are moved onto it."""

    exact_levels: bool = False
    """Whether ``_predict_levels`` computes any level, and does not just interpolate.
    Its distributions then run through every half percent."""

    outer_levels: tuple[float, ...] = ()
    """More levels to ask the model for, before the learned tails take over."""

    answers_every_level: bool = False
    """Whether each level that a user asks for comes from ``_predict_levels``. If not,
    a level that was not fitted is read off the predicted distribution."""

    is_monotone: bool = False
    """Whether its quantiles are monotone in some column. Conformal corrections then
    move all rows alike."""

    wants_self_check: bool = False
    """Whether a stack with ``self_check="auto"`` checks this aggregator. Whoever picks
    a baseline wants just that."""

    roles: ColumnRoles = NO_ROLES
    """What some columns mean to the model, such as the one that orders the rows. The
    outermost estimator reads the table accordingly."""

    drifting_columns: Sequence[Any] | slice = ()
    """The columns that are expected to change after the fit, and so never raise a
    ``ShiftWarning``: their names or positions, or a slice of the positions."""

    checks_ranges: bool = True
    """Whether numbers and dates outside the training range raise a ``ShiftWarning``."""
