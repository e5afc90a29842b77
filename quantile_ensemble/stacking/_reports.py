"""What the leaderboard shows of the held-out forecasts. It holds none of the rows."""

from typing import NamedTuple

from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._maths.sampling import share_error
from quantile_ensemble._typing import FloatArray
from quantile_ensemble.stacking._combine import Combined


class Report(NamedTuple):
    """A summary of one model's held-out forecasts."""

    pinball: float
    pinball_error: float  # The standard error of the difference from the result's.
    # By level: the share of rows below the quantile, and the mean quantile.
    observed_levels: FloatArray
    mean_quantiles: FloatArray
    # The standard error of a coverage c is this times the root of c (1 - c).
    noise: float


def make_reports(combined: Combined) -> list[Report]:
    """Summarize each member's forecasts, and then the result."""
    members, result, _ = combined
    result_losses = result.row_losses()

    def report(q: FloatArray, losses: FloatArray) -> Report:
        seen = result._replace(q=q)
        is_low = seen.y < q[:, median_index(seen.levels)]
        return Report(
            float(seen.mean(losses)),
            combined.error(losses - result_losses),
            seen.observed_levels(),
            seen.mean(q),
            2 * share_error(is_low, 0.5, seen.weights, members.rows.clusters),
        )

    alone = map(report, members.filled.swapaxes(0, 1), members.row_losses)
    return [*alone, report(result.q, result_losses)]
