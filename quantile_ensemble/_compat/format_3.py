"""All that is known of pickles in format 3. Each old object becomes a current one."""

from types import SimpleNamespace

import numpy as np

from quantile_ensemble._compat.aliases import State, add_module
from quantile_ensemble._compat.plain_kernel import PlainKernel
from quantile_ensemble._estimator.formats import UPGRADES
from quantile_ensemble._interop.member import Member
from quantile_ensemble._interop.parts import learns_nothing
from quantile_ensemble._typing import Estimator
from quantile_ensemble.forecasting._calendar import CalendarEncoder, Cycle
from quantile_ensemble.forecasting._clock import Clock, Part
from quantile_ensemble.forecasting._detrended import Detrended, Outlook
from quantile_ensemble.forecasting._trend import Trend
from quantile_ensemble.forecasting._widening import Widening
from quantile_ensemble.stacking._calibrate import Recalibration
from quantile_ensemble.stacking._reports import Report


def install() -> None:
    """Make the old names importable, and register the upgrade."""
    add_module("_preprocessing.calendar", CalendarEncoder=CalendarEncoder, Cycle=Cycle)
    add_module("_tables.clock", Clock=Clock, Part=Part)
    add_module("stacking._forward", Outlook=SimpleNamespace)
    add_module("stacking._self_check", Correction=SimpleNamespace, Report=Report)
    add_module("stacking._trend", Trend=Trend)
    add_module("stacking._widening", Widening=Widening)
    UPGRADES[3] = _upgrade


def _upgrade(estimator: Estimator) -> None:
    state: State = estimator.__dict__
    if "_correction_" in state:
        _upgrade_stack(state)
    if "_posterior_" in state:  # A Gaussian process.
        posterior = state["_posterior_"]
        posterior.kernel = PlainKernel(**vars(posterior.kernel))
        posterior.curves = np.zeros(0)
    if "excess_loss_" in state:  # A distilled net.
        state["_net_"] = state.pop("module_").saved()
        state["_epochs_"] = list(state.pop("history_"))


def _upgrade_stack(state: State) -> None:
    """Give a stack its members and its steps of calibration."""
    correction, outlook = state.pop("_correction_"), state.pop("_outlook_", None)
    state["_members_"] = [
        Detrended(name, model, [outlook.trend])
        if outlook and not learns_nothing(model)
        else Member(name, model)
        for name, model in state["named_estimators_"].items()
    ]
    state["_chosen_"], state["_steps_"] = correction.members, []
    if state["recalibrated_"]:
        state["_steps_"].append(Recalibration(correction.levels, correction.offset))
    if outlook:
        state["_steps_"].append(Outlook(outlook.widening, outlook.trend.knots[-1]))
