"""Score the models of a hub."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from quantile_ensemble._estimator.parameters import check_value
from quantile_ensemble._maths.forecasts import pinball
from quantile_ensemble._maths.levels import interval_levels
from quantile_ensemble._typing import FloatArray, Rows, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.aggregators._record import signed_log
from quantile_ensemble.hub._columns import combine, split_by
from quantile_ensemble.hub._forecasts import HubForecasts
from quantile_ensemble.hub._outcomes import Outcomes

_COVERAGES = {"coverage_50": 0.5, "coverage_95": 0.95}
_MAX_MODELS = 5000


def score(
    forecasts: Table,
    observed: Table,
    baseline: str | None = None,
    *,
    by: str | Sequence[str] | None = None,
    log_scale: bool = False,
) -> Table:
    """Score each model on the quantiles that it submitted, where there is an outcome.

    Parameters
    ----------
    forecasts : pandas or polars DataFrame
        Hubverse model output, as for :func:`ensemble`.
    observed : pandas or polars DataFrame
        The outcomes. Of several versions by ``as_of``, the last counts.
    baseline : str, default=None
        The model whose relative WIS is 1. None makes their geometric mean about 1.
    by : str or list of str, default=None
        Task columns, such as ``"horizon"``, whose values are each scored apart.
    log_scale : bool, default=False
        Whether to score log(1 + x), so that large locations do not dominate.

    Returns
    -------
    DataFrame
        A row for each model, for each ``target`` if there are several, and for each
        value of ``by``, the best first. ``wis`` is twice the mean pinball loss (Bracher
        et al., 2021) at the model's own levels. ``relative_wis`` is the geometric mean
        of the model's WIS over each model's, on the tasks and levels that the two
        share. It is NaN for a model that shares none with the baseline, or with any
        other model. Then come ``coverage_50``, ``coverage_95`` and ``n_tasks``.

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
    check_value("log_scale", log_scale, bool)
    by = [by] if isinstance(by, str) else [] if by is None else list(by)
    return leaderboard(
        Outcomes(HubForecasts(forecasts), observed), baseline, by, log_scale
    )


def leaderboard(
    outcomes: Outcomes, baseline: str | None, by: list[str], log_scale: bool
) -> Table:
    """Score forecasts that have been matched with their outcomes."""
    hub = outcomes.hub
    names = hub.models.values.tolist()
    if baseline is not None and baseline not in names:
        raise ValueError(f"baseline must be one of {names}; got {baseline!r}.")
    if unknown := [name for name in by if name not in {*hub.keys, hub.model_column}]:
        raise ValueError(f"by must be among {list(hub.keys)}; got {unknown}.")
    if len(names) > _MAX_MODELS:
        raise ValueError(
            f"{len(names):,} models are past the limit of {_MAX_MODELS:,}."
        )
    if np.isnan(outcomes.final).all():
        outcomes.refuse_no_match()
    outcomes.warn_of_undated_targets()

    by = hub.target_columns * (len(hub.target_tasks) > 1) + by
    codes = [hub.targets, *(_ranks(hub, n) for n in by if n in hub.keys)]
    groups = combine(codes)[0][hub.tasks]
    position = None if baseline is None else names.index(baseline)
    parts = [
        _score_group(hub, rows, outcomes.final, position, log_scale)
        for rows in split_by(np.arange(len(groups)), groups)
    ]
    columns = {n: np.concatenate([part[n] for part in parts]) for n in parts[0]}
    if (rows := np.isnan(columns["relative_wis"]) & (columns["n_tasks"] > 0)).any():
        why = "the baseline, or the baseline's WIS is zero"
        warn_user(
            f"relative_wis is NaN for {hub.model_names(columns['model'][rows])} where "
            "they share no scored forecast with "
            f"{'any other model' if baseline is None else why}."
        )
    models = hub.cells(hub.model_column, hub.models, columns.pop("model"))
    labels = hub.task_columns(by, columns.pop("task"))
    return hub.to_table({hub.model_column: models} | labels | columns)


def _ranks(hub: HubForecasts, name: str) -> Rows:
    """Return codes in the natural order of a column's values: 2 comes before 10."""
    key = hub.keys[name]
    try:
        return (
            np.array([float(v or "inf") for v in key.values])
            .argsort()
            .argsort()[key.codes]
        )
    except ValueError:
        return key.codes


def _score_group(
    hub: HubForecasts, rows: Rows, y: FloatArray, baseline: int | None, log_scale: bool
) -> dict[str, np.ndarray]:
    """Score some quantiles, which are in order of task, model and level."""
    n_models, task = len(hub.models.values), hub.tasks[rows[0]]
    ranked = np.flatnonzero(np.bincount(hub.models.codes[rows]))
    rows = rows[~np.isnan(y[hub.tasks[rows]])]
    tasks, models, codes = (
        hub.tasks[rows],
        hub.models.codes[rows],
        hub.levels.codes[rows],
    )
    y, q, levels = y[tasks], hub.values[rows], hub.levels.values[codes]
    is_first = (np.diff(tasks, prepend=-1) != 0) | (np.diff(models, prepend=-1) != 0)
    forecasts, owners = np.cumsum(is_first) - 1, models[is_first]

    def by_model(values: FloatArray, is_counted: np.ndarray) -> FloatArray:
        total = np.bincount(owners, values * is_counted, n_models)
        return total / np.bincount(owners, is_counted, n_models)

    with np.errstate(all="ignore"):
        scale = signed_log if log_scale else np.asarray
        losses = 2 * pinball(scale(y), scale(q)[:, None], levels[:, None])[:, 0]
        wis = np.bincount(forecasts, losses) / np.bincount(forecasts)
        relative = _relative_wis(losses, tasks, models, codes, n_models, baseline)
        order = np.argsort(relative[ranked], kind="stable")
        if baseline is not None:
            relative = relative / (relative[baseline] or np.nan)
        scores: dict[str, np.ndarray] = {
            "wis": by_model(wis, np.ones(len(wis))),
            "relative_wis": relative,
        }
        for name, coverage in _COVERAGES.items():
            low, high = np.full((2, len(owners)), np.nan)
            for end, level in zip((low, high), interval_levels(coverage), strict=True):
                end[forecasts[levels == level]] = q[levels == level]
            is_covered = (low <= y[is_first]) & (y[is_first] <= high)
            scores[name] = by_model(is_covered, ~np.isnan(low + high))
    scores["n_tasks"] = np.bincount(owners, minlength=n_models)
    columns = {name: values[ranked[order]] for name, values in scores.items()}
    return {"model": ranked[order], "task": np.full(len(ranked), task), **columns}


def _relative_wis(
    losses: FloatArray,
    tasks: Rows,
    models: Rows,
    levels: Rows,
    n_models: int,
    baseline: int | None,
) -> FloatArray:
    """Compare each pair of models on the quantiles that both gave."""
    cells, first = combine([tasks, levels])
    n_levels = np.bincount(tasks[first])[tasks]  # So that each task counts once.
    totals, made = (
        csr_array((values, (models, cells)), shape=(n_models, len(first)))
        for values in (losses / n_levels, np.ones(len(losses)))
    )
    shared = (totals @ made.T).toarray()  # Row i's WIS on the quantiles of column j.
    logs = np.log(shared) - np.log(shared.T)
    # A perfect score gives no ratio, and would otherwise void those of the others.
    has_ratio = np.isfinite(logs)
    relative = np.exp(np.where(has_ratio, logs, 0).sum(axis=1) / has_ratio.sum(axis=1))
    have_met = (made @ made.T).toarray() > 0
    is_scored = have_met.diagonal()
    relative[is_scored & (shared.diagonal() == 0)] = 0.0
    if baseline is not None and is_scored[baseline]:
        return np.where(have_met[baseline], relative, np.nan)
    return np.where(have_met.sum(axis=1) >= min(is_scored.sum(), 2), relative, np.nan)
