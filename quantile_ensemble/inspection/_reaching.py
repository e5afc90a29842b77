"""Find the stack, or the strata, inside a fitted model."""

from quantile_ensemble._estimator.rows import check_rows
from quantile_ensemble._interop.wrappers import innermost, layers, reach_final_step
from quantile_ensemble._tables.cells import Cells
from quantile_ensemble._typing import Estimator, Table
from quantile_ensemble.conformal._split import SplitCQR


def reach_stack(model: Estimator, X: Table) -> tuple[Estimator, Table]:
    """Return the innermost model, and the rows, if any, as they arrive there."""
    final, X = (innermost(model), None) if X is None else reach_final_step(model, X)
    if isinstance(final, SplitCQR):
        return reach_stack(final.estimator_, X)
    inner = layers(final)[1:]
    return reach_stack(inner[0], X) if inner else (final, X)


def strata_of(model: Estimator, X: Table) -> Cells:
    """Return the stratum of each row, under a fitted conformal wrapper."""
    final, X = reach_final_step(model, X)
    if inner := layers(final)[1:]:
        return strata_of(inner[0], X)
    if getattr(final, "strata", None) is None:
        raise ValueError("The model has no strata: pass the feature to bin by.")
    table = check_rows(final, X)
    return Cells("stratum", final._strata_.names(table), is_categorical=True)
