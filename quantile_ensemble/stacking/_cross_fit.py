"""Stage 1: fit the members, and collect their forecasts of rows they did not see."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._interop.member import Member
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._splits import Plan, draw_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import Estimator
from quantile_ensemble.aggregators._forecasts import HeldOutForecasts
from quantile_ensemble.stacking._budget import Budget
from quantile_ensemble.stacking._calibrate import Calibrator, self_check
from quantile_ensemble.stacking._jobs import Runner
from quantile_ensemble.stacking._samples import Samples


class Shuffled(NamedTuple):
    """Validation on the folds of ``cv``. ``forecasting`` has its twin, ``Forward``."""

    cv: Any

    def plan(self, data: Data, rng: np.random.Generator) -> Plan:
        """Plan a fit without each fold, and one on all rows."""
        return Plan(np.arange(len(data)), draw_folds(self.cv, data, rng))

    def with_twins(
        self, models: dict[str, Estimator], names: list[str]
    ) -> dict[str, Estimator]:
        """Add any models that this kind of validation brings."""
        return models

    def members(self, models: dict[str, Estimator]) -> list[Member]:
        """Return the models as they are to be fitted."""
        return [Member(name, model) for name, model in models.items()]

    def finished(self, members: list[Member]) -> tuple[list[Member], None]:
        """Return all that new rows will be given to, and any history of the series."""
        return members, None

    def n_windows(self) -> float:
        """Count the windows whose luck the standard errors do not know of."""
        return np.inf

    def request(self, request: FitRequest) -> FitRequest:
        """Return what the members and the aggregator are asked for."""
        return request.for_part()

    def to_learn_from(self, members: HeldOutForecasts) -> HeldOutForecasts:
        """Return the forecasts as stages 2 and 3 get them."""
        return members

    def in_target_units(self, seen: Forecasts, rows: Data) -> Forecasts:
        """Undo any change of units that those stages worked in."""
        return seen

    def calibrators(self, is_checked: bool) -> list[Calibrator]:
        """List what stage 3 learns."""
        return self_check() if is_checked else []


class CrossFit(NamedTuple):
    """The members that new rows will get, and what the later stages learn from."""

    members: list[Member]
    encoder: TableEncoder
    held_out: HeldOutForecasts


def cross_fit(
    members: Sequence[Member],
    data: Data,
    samples: Sequence[Samples],
    budget: Budget,
    runner: Runner,
    rng: np.random.Generator,
) -> list[CrossFit]:
    """Carry out the plan of each sample, with the members that there is time for."""
    results, by_plan = [], budget.fit_members(members, data, samples, runner)
    for sample in samples:
        fits = by_plan.pop(0)  # This frees the largest arrays of the fit.
        rows = data.reweighted(*sample.predicted(len(fits[0].forecasts)))
        # Without the target, so that no row's feature has seen another row's outcome.
        encoder = TableEncoder(use_target=False)
        held_out = HeldOutForecasts.of(
            {fit.member.name: fit.forecasts for fit in fits},
            runner.levels,
            encoder.fit_transform(rows, rng),
            rows=rows,
        )
        results.append(CrossFit([fit.member for fit in fits], encoder, held_out))
    return results
