"""Score the models of a hub."""

import numpy as np
from scipy.sparse import csr_array

from quantile_ensemble._maths.forecasts import Forecasts, pinball
from quantile_ensemble._maths.levels import interval_levels, is_among
from quantile_ensemble._typing import FloatArray, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._forecasts import HubForecasts, Target
from quantile_ensemble.hub._outcomes import match_outcomes

_COVERAGES = {"coverage_50": 0.5, "coverage_95": 0.95}
_MAX_MODELS = 5000


def score(forecasts: Table, observed: Table, baseline: str | None = None) -> Table:
    """Score each model on those of its forecasts that have an observation.

    Parameters
    ----------
    forecasts : pandas or polars DataFrame
        Hubverse model output, as for :func:`ensemble`.
    observed : pandas or polars DataFrame
        The outcomes. Of several versions by ``as_of``, the last counts.
    baseline : str, default=None
        The model whose relative WIS is 1. None makes their geometric mean about 1.

    Returns
    -------
    DataFrame
        A row for each model, and for each ``target`` if there are several, the best
        first. ``wis`` is twice the mean pinball loss (Bracher et al., 2021).
        ``relative_wis`` is the geometric mean of the model's WIS over each model's, on
        the tasks that the two share. Then come ``coverage_50``, ``coverage_95`` and
        ``n_tasks``.

    Examples
    --------
    >>> import pandas as pd
    >>> forecasts = pd.DataFrame({
    ...     "model_id": ["a", "b"], "reference_date": "2024-01-06",
    ...     "target_end_date": "2024-01-13", "output_type": "quantile",
    ...     "output_type_id": 0.5, "value": [10, 15],
    ... })
    >>> observed = pd.DataFrame({"date": ["2024-01-13"], "observation": [11]})
    >>> score(forecasts, observed, baseline="b")["relative_wis"].round(2).tolist()
    [0.25, 1.0]
    """
    hub = HubForecasts(forecasts)
    names = hub.models.values.tolist()
    if baseline is not None and baseline not in names:
        raise ValueError(f"baseline must be one of {names}; got {baseline!r}.")
    if len(names) > _MAX_MODELS:
        raise ValueError(
            f"{len(names):,} models are past the limit of {_MAX_MODELS:,}."
        )
    y = match_outcomes(hub, observed).last
    position = None if baseline is None else names.index(baseline)
    parts = [_score_target(target, y, len(names), position) for target in hub.targets()]
    columns = {
        name: np.concatenate([part[name] for part in parts]) for name in parts[0]
    }
    labels = {
        hub.model_column: hub.cells(hub.model_column, hub.models, columns.pop("model"))
    }
    targets = columns.pop("target")
    if len(parts) > 1:
        labels["target"] = hub.cells("target", hub.target_key, targets)
    return hub.to_table(labels | columns)


def _score_target(
    target: Target, y: FloatArray, n_models: int, baseline: int | None
) -> dict[str, np.ndarray]:
    is_seen = ~np.isnan(y[target.tasks])
    tasks, models, levels = target.tasks[is_seen], target.models[is_seen], target.levels
    seen = Forecasts(y[tasks], target.q[is_seen], levels, None)
    wis = 2 * pinball(seen.y, seen.q, levels).mean(axis=1)
    counts = np.bincount(models, minlength=n_models)
    totals, made = (
        csr_array((values, (models, tasks)), shape=(n_models, len(y)))
        for values in (wis, np.ones(len(wis)))
    )
    shared = (totals @ made.T).toarray()  # Row i's WIS on the tasks of column j.
    with np.errstate(all="ignore"):
        logs = np.log(np.where(shared == shared.T, 1, shared / shared.T))
        do_meet = (made @ made.T).toarray() > 0
        relative = np.exp((logs * do_meet).sum(axis=1) / do_meet.sum(axis=1))
        if baseline is not None and len(wis) and not counts[baseline]:
            warn_user(
                "The baseline has no scored forecast of a target: relative_wis is NaN."
            )
        scores = {
            "wis": np.bincount(models, wis, n_models) / counts,
            "relative_wis": relative / (1 if baseline is None else relative[baseline]),
        }
        for name, coverage in _COVERAGES.items():
            scores[name] = np.full(n_models, np.nan)
            if is_among(levels, ends := interval_levels(coverage)).all():
                is_covered = seen.at(ends).is_covered()
                scores[name] = np.bincount(models, is_covered, n_models) / counts
    ranked = np.unique(target.models)
    ranked = ranked[np.argsort(relative[ranked], kind="stable")]
    columns = {
        name: values[ranked] for name, values in (scores | {"n_tasks": counts}).items()
    }
    return {"model": ranked, "target": np.full(len(ranked), target.code), **columns}
