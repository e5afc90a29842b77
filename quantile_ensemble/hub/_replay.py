"""Replay a hub week by week, with only what was known at the time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils import get_tags
from tqdm import tqdm

from quantile_ensemble._estimator.parameters import check_bounds
from quantile_ensemble._interop.contract import check_part
from quantile_ensemble._interop.copying import set_known_params, unfitted_copy
from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Table
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.aggregators._base import Aggregator
from quantile_ensemble.aggregators._online import OnlineAggregator
from quantile_ensemble.aggregators._shares import as_table, model_shares
from quantile_ensemble.hub._forecasts import HubForecasts, Target
from quantile_ensemble.hub._outcomes import Outcomes, match_outcomes

# An aggregator without partial_fit is refitted on the outcomes of so many dates.
_WINDOW = 12
_MIN_TASKS = 10


def ensemble(
    forecasts: Table,
    observed: Table,
    aggregator: Estimator = None,
    *,
    model_id: str = "qe-ensemble",
    return_weights: bool = False,
    progress: bool = True,
) -> Any:
    """Combine a hub's quantile forecasts, each from the outcomes known on its date.

    Parameters
    ----------
    forecasts : pandas or polars DataFrame
        The members' hubverse model output: ``model_id``, ``reference_date``,
        ``target_end_date``, any other task columns, ``output_type``,
        ``output_type_id`` and ``value``. Only quantiles are used.
    observed : pandas or polars DataFrame
        ``target_end_date``, ``observation``, and task columns such as ``location``. An
        outcome is known on the reference dates after its end date.
    aggregator : aggregator, default=None
        Any of this package's. One that learns, and has no ``partial_fit``, is refitted
        on the outcomes of the last 12 dates. None means
        ``OnlineAggregator(log_scale=True, pooling=0.2)``.
    model_id : str, default="qe-ensemble"
        The name of the result.
    return_weights : bool, default=False
        Whether to also return each model's mean weight on each reference date.
    progress : bool, default=True
        Whether a run of over three seconds shows a progress bar.

    Returns
    -------
    table : DataFrame
        Model output with the columns, and of the library, of ``forecasts``.
    weights : DataFrame
        Only with ``return_weights``: the reference date, any ``target``, the model and
        its ``weight``.

    Examples
    --------
    >>> import pandas as pd
    >>> forecasts = pd.DataFrame({
    ...     "model_id": ["a", "b"] * 2,
    ...     "reference_date": ["2024-01-06"] * 2 + ["2024-01-13"] * 2,
    ...     "output_type": "quantile", "output_type_id": 0.5, "value": [10, 30] * 2,
    ... }).assign(target_end_date=lambda table: table["reference_date"])
    >>> observed = pd.DataFrame({"date": ["2024-01-06"], "observation": [11]})
    >>> ensemble(forecasts, observed)["value"].round().tolist()
    [20.0, 10.0]
    """
    if aggregator is None:
        aggregator = OnlineAggregator(log_scale=True, pooling=0.2)
    if not isinstance(aggregator, Aggregator):
        raise TypeError(
            f"aggregator must be one of this package's; got {aggregator!r}."
        )
    check_part(aggregator)
    hub = HubForecasts(forecasts)
    outcomes, targets = match_outcomes(hub, observed), list(hub.targets())
    n_steps = sum(len(np.unique(hub.dates[target.tasks])) for target in targets)
    steps = (
        (target, *step)
        for target in targets
        for step in _Replay(target, hub.dates, outcomes, aggregator).steps()
    )
    quantiles, weights = [], []
    bar = tqdm(steps, "Replaying", n_steps, unit="date", delay=3, disable=not progress)
    for target, tasks, q, models, shares in bar:
        levels = np.tile(target.level_codes, len(tasks))
        quantiles.append((tasks.repeat(q.shape[1]), levels, q.ravel()))
        weights.append((np.full(len(models), tasks[0]), models, shares))
    table = _output(hub, model_id, *map(np.concatenate, zip(*quantiles, strict=True)))
    if not return_weights:
        return table
    return table, _weights(hub, *map(np.concatenate, zip(*weights, strict=True)))


class _Replay:
    """One target's way through the reference dates."""

    def __init__(
        self,
        target: Target,
        dates: FloatArray,
        outcomes: Outcomes,
        aggregator: Aggregator,
    ) -> None:
        self.target, self.aggregator, self.y = target, aggregator, outcomes.first
        self.tasks, self.models = np.unique(target.tasks), np.unique(target.models)
        self.dates = dates[self.tasks]
        scored = self.tasks[~np.isnan(self.y[self.tasks])]
        self.scored = scored[np.argsort(outcomes.known_from[scored], kind="stable")]
        self.known_from = outcomes.known_from[self.scored]
        self.online: Any = None

    def steps(self) -> Iterator[tuple[Rows, FloatArray, Rows, FloatArray]]:
        """Yield each date's tasks and quantiles, and its models and their weights."""
        dates, starts = np.unique(self.dates, return_index=True)
        n_known = np.r_[0, self.known_from.searchsorted(dates, "right")]
        seen_negative, seen_fraction, period = False, False, 0
        for step, tasks in enumerate(np.split(self.tasks, starts[1:])):
            if step:  # A pause counts as the dates that it skips, at the usual spacing.
                spacings = np.diff(dates[: step + 1])
                period += max(round(spacings[-1] / np.median(spacings)), 1)
            news = self.scored[n_known[step] : n_known[step + 1]]
            seen_negative |= bool((self.y[news] < 0).any())
            seen_fraction |= bool((self.y[news] % 1).any())
            forecasts = self.target.dense(tasks, self.models)
            is_active = np.atleast_1d(_missing.is_present(forecasts).any(axis=0))
            if hasattr(self.aggregator, "partial_fit"):
                model, columns = self._update(news, period), np.ones_like(is_active)
            else:
                recent = self.scored[
                    n_known[max(step + 1 - _WINDOW, 0)] : n_known[step + 1]
                ]
                model, columns = self._refit(recent, forecasts, is_active), is_active
            q, shares = self._predict(model, forecasts[:, columns])
            if not seen_negative and _look_positive(
                forecasts, self.target.levels, seen_fraction
            ):
                q = np.maximum(q, 0)
            yield tasks, q, self.models[is_active], shares[is_active[columns]]

    def _update(self, news: Rows, period: int) -> Estimator:
        if len(news):
            forecasts = self.target.dense(news, self.models)
            self.online = self.online or self._configured(len(self.models))
            periods = np.full(len(news), period)
            self.online.partial_fit(as_table(forecasts), self.y[news], groups=periods)
        return self.online

    def _refit(self, recent: Rows, now: FloatArray, is_active: np.ndarray) -> Estimator:
        model = self._configured(int(is_active.sum()))
        if not get_tags(model).target_tags.required:
            return model.fit(as_table(now[:, is_active]))
        forecasts = self.target.dense(recent, self.models[is_active])
        is_useful = _missing.is_present(forecasts).any(axis=1)
        if is_useful.sum() < _MIN_TASKS:
            return None
        if getattr(model, "n_factors", "auto") != "auto":
            set_known_params(model, n_factors=min(model.n_factors, model.n_models))
        return model.fit(as_table(forecasts[is_useful]), self.y[recent[is_useful]])

    def _configured(self, n_models: int) -> Estimator:
        model = unfitted_copy(self.aggregator)
        set_known_params(model, quantiles=self.target.levels, n_models=n_models)
        if getattr(model, "random_state", 0) is None:
            set_known_params(model, random_state=0)  # So that a replay can be repeated.
        return model

    def _predict(
        self, model: Estimator, forecasts: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        present = _missing.is_present(forecasts)
        if model is None:  # Nothing is known yet.
            q = np.clip(
                _missing.median(forecasts), *check_bounds(self.aggregator.bounds)
            )
            return q, _missing.renormalize(1.0, present).mean(axis=0)
        q = model.predict_quantiles(as_table(forecasts))
        return q, model_shares(model, forecasts).mean(axis=0)


def _look_positive(
    forecasts: FloatArray, levels: FloatArray, seen_fraction: bool
) -> bool:
    """Tell whether a target with no negative outcome so far is a count or an amount."""
    consensus = _missing.median(forecasts)
    return bool((consensus[:, 0 if seen_fraction else median_index(levels)] >= 0).all())


def _output(
    hub: HubForecasts, model_id: str, tasks: Rows, levels: Rows, values: FloatArray
) -> Table:
    columns = {
        name: hub.cells(name, key, key.codes[tasks]) for name, key in hub.keys.items()
    }
    columns |= {
        hub.model_column: [model_id] * len(tasks),
        "output_type": ["quantile"] * len(tasks),
        "output_type_id": hub.cells("output_type_id", hub.levels, levels),
        "value": values,
    }
    return hub.to_table({name: columns[name] for name in hub.table.frame.columns})


def _weights(hub: HubForecasts, tasks: Rows, models: Rows, shares: FloatArray) -> Table:
    keys = {
        name: hub.keys[name] for name in (hub.date_column, "target") if name in hub.keys
    }
    columns = {
        name: hub.cells(name, key, key.codes[tasks]) for name, key in keys.items()
    }
    names = hub.cells(hub.model_column, hub.models, models)
    return hub.to_table(columns | {hub.model_column: names, "weight": shares})
