"""Find the stack inside a fitted model."""

from quantile_ensemble._interop.wrappers import innermost, layers, reach_final_step
from quantile_ensemble._typing import Estimator, Table
from quantile_ensemble.conformal._split import SplitCQR


def reach_stack(model: Estimator, X: Table) -> tuple[Estimator, Table]:
    """Return the innermost model, and the rows, if any, as they arrive there."""
    final, X = (innermost(model), None) if X is None else reach_final_step(model, X)
    if isinstance(final, SplitCQR):
        return reach_stack(final.estimator_, X)
    inner = layers(final)[1:]
    return reach_stack(inner[0], X) if inner else (final, X)
