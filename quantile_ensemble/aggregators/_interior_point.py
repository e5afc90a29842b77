"""Linear quantile regression by the Frisch-Newton interior point method.

See Portnoy and Koenker (1997). With few columns, a step is a few passes over the rows
and one tiny linear system, which general solvers of linear programs do not exploit.
"""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from quantile_ensemble._typing import FloatArray

_MAX_STEPS = 200
_RELATIVE_GAP = 1e-9


def quantile_regression(design: FloatArray, y: FloatArray, level: float) -> FloatArray:
    """Minimize Σ ψ_τ(y - design @ β), for a design of orthonormal columns.

    The dual maximizes y·a over 0 ≤ a ≤ 1 with designᵀa = (1 - τ) designᵀ1. Here ``b``
    is 1 - a, and the residual is split as ``above - below``.
    """
    columns = np.ascontiguousarray(design.T)
    beta = columns @ y
    residual = y - beta @ columns
    unit = np.abs(residual).mean()
    if unit <= 1e-13 * np.abs(y).mean():
        return beta
    a, b = np.full(len(y), 1 - level), np.full(len(y), level)
    above, below = (
        np.maximum(residual, 0) + unit / 10,
        np.maximum(-residual, 0) + unit / 10,
    )

    def newton(to_a: FloatArray, to_b: FloatArray) -> tuple[FloatArray, ...]:
        """Solve for a step that changes a·below by a·to_a, and b·above by b·to_b."""
        pull = to_a - to_b
        d_beta = np.linalg.lstsq(normal, weighted @ pull, rcond=None)[0]
        d_a = scaling * (pull - d_beta @ columns)
        return d_beta, d_a, to_a - below_rate * d_a, to_b + above_rate * d_a

    def lengths(
        d_a: FloatArray, d_below: FloatArray, d_above: FloatArray
    ) -> tuple[float, float]:
        """Return the longest steps, up to one, that stay strictly feasible."""
        primal = max(-(d_a / a).min(), (d_a / b).max())
        dual = -min((d_below / below).min(), (d_above / above).min())
        return 1 / max(primal / 0.9995, 1), 1 / max(dual / 0.9995, 1)

    for _ in range(_MAX_STEPS):
        gap = a @ below + b @ above
        loss = level * above.sum() + (1 - level) * below.sum()
        if gap <= _RELATIVE_GAP * loss + 1e-14 * unit:
            return beta
        below_rate, above_rate = below / a, above / b
        scaling = 1 / (below_rate + above_rate)
        weighted = columns * scaling
        normal = weighted @ columns.T

        # Mehrotra's predictor tells how far to centre; his corrector takes the step.
        _, d_a, d_below, d_above = newton(-below, -above)
        s, t = lengths(d_a, d_below, d_above)
        predicted = (a + s * d_a) @ (below + t * d_below) + (b - s * d_a) @ (
            above + t * d_above
        )
        centre = (predicted / gap) ** 3 * gap / (2 * len(y))
        d_beta, d_a, d_below, d_above = newton(
            (centre - d_a * d_below) / a - below, (centre + d_a * d_above) / b - above
        )
        s, t = lengths(d_a, d_below, d_above)
        a, b = a + s * d_a, b - s * d_a
        beta, below, above = beta + t * d_beta, below + t * d_below, above + t * d_above
    warnings.warn(
        f"QRA at level {level:g} stopped {gap / loss:.1e} from its optimum.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return beta
