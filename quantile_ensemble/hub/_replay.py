"""Replay a hub round by round, with only what was known at the time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from quantile_ensemble._interop.contract import check_part
from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._tables.cells import Cells
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Table
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.aggregators._base import Aggregator
from quantile_ensemble.aggregators._online import OnlineAggregator
from quantile_ensemble.hub._columns import as_times, combine, read_days
from quantile_ensemble.hub._forecasts import HubForecasts
from quantile_ensemble.hub._learners import (
    Combined,
    OnlineLearner,
    RefitLearner,
    UsualRanges,
)
from quantile_ensemble.hub._outcomes import Outcomes
from quantile_ensemble.hub._rounds import Round, split_rounds

# Tuned on FluSight alone, whole and cut down to small hubs of one season.
DEFAULT = OnlineAggregator(
    power=12, prior=1, min_relative_loss=0.9, margin=0, log_scale=True, pooling=0.4
)
# So many outcomes, all whole and none negative, show that the target is a count.
_MIN_COUNTS = 10
# A round that knows no outcome of so many rounds before it deserves a warning.
_LATE_ROUNDS = 4


class Step(NamedTuple):
    """One round of one target, and its ensemble."""

    round: Round
    result: Combined
    last_outcome: float  # The latest end date that it learned from, or NaN.


def ensemble(
    forecasts: Table,
    observed: Table,
    aggregator: Estimator = None,
    *,
    model_id: str = "qe-ensemble",
    round: Any = None,
    return_weights: bool = False,
    progress: bool = True,
) -> Any:
    """Combine a hub's quantile forecasts, each from the outcomes known on its date.

    Parameters
    ----------
    forecasts : pandas or polars DataFrame
        The members' hubverse model output: ``model_id``, ``reference_date``,
        ``target_end_date``, any other task columns, ``output_type``,
        ``output_type_id`` and ``value``. Only quantiles are used. Teams that file the
        same tasks on different days of a week make one round, dated by the last day.
    observed : pandas or polars DataFrame
        ``target_end_date``, ``truth_date`` or ``date``; ``observation``,
        ``oracle_value`` or ``value``; task columns such as ``location``; and ``as_of``
        if there are versions. A round learns from the latest version by its date, and
        never from a date that it is itself forecasting.
    aggregator : aggregator, default=None
        Any of this package's. None means ``OnlineAggregator(power=12, prior=1,
        min_relative_loss=0.9, margin=0, log_scale=True, pooling=0.4)``. Other classes
        clip nothing, and are refitted on the outcomes of the last 12 dates.
    model_id : str, default="qe-ensemble"
        The name of the result. Forecasts of this name are no member.
    round : date or str, default=None
        The one reference date to combine. The result is the same as in a whole replay.
    return_weights : bool, default=False
        Whether to also return each model's mean weight on each reference date.
    progress : bool, default=True
        Whether a run of over three seconds shows a progress bar.

    Returns
    -------
    table : DataFrame
        Model output with the columns, and of the library, of ``forecasts``.
    weights : DataFrame
        Only with ``return_weights``: the reference date, any ``target``, the model, its
        ``weight``, and the share of its forecasts that were ``clipped`` at some level.

    Examples
    --------
    >>> import pandas as pd
    >>> weeks = pd.date_range("2024-01-06", periods=50, freq="7D")
    >>> forecasts = pd.concat(
    ...     pd.DataFrame({"model_id": name, "reference_date": weeks, "value": value})
    ...     for name, value in {"a": 10, "b": 12, "c": 20, "d": 30}.items()
    ... ).assign(output_type="quantile", output_type_id=0.5)
    >>> forecasts["target_end_date"] = forecasts["reference_date"]
    >>> observed = pd.DataFrame({"date": weeks, "observation": 11})
    >>> ensemble(forecasts, observed)["value"].iloc[[0, -1]].round().tolist()
    [16.0, 12.0]
    """
    aggregator = DEFAULT if aggregator is None else aggregator
    if not isinstance(aggregator, Aggregator):
        raise TypeError(
            f"aggregator must be one of this package's; got {aggregator!r}."
        )
    check_part(aggregator)
    date = None if round is None else read_round(round)
    hub = HubForecasts(forecasts, date, without=model_id)
    outcomes = Outcomes(hub, observed)
    outcomes.warn_of_undated_targets()
    steps = replay(outcomes, aggregator, progress)
    table = output_table(hub, steps, model_id)
    return (table, weights_table(hub, steps)) if return_weights else table


def read_round(date: Any) -> float:
    """Return a reference date in days since 1970."""
    (days,) = read_days(Cells("round", np.array([str(date)], object), title="round"))
    if np.isnan(days):
        raise ValueError(f"round must be a date, such as 2024-01-31; got {date!r}.")
    return days


def replay(
    outcomes: Outcomes, aggregator: Aggregator, progress: bool, *, learns: bool = True
) -> list[Step]:
    """Combine every round of every target, or only those of the hub's last date."""
    hub, date = outcomes.hub, outcomes.hub.last_date
    targets = [r for r in split_rounds(hub) if date is None or r[-1].date == date]
    if not targets:
        raise ValueError("No forecast has enough levels to be combined.")
    lazy = (step for r in targets for step in _steps(r, outcomes, aggregator, date))
    n_steps = sum(map(len, targets)) if date is None else len(targets)
    bar = tqdm(lazy, "Replaying", n_steps, unit="date", delay=3, disable=not progress)
    steps = list(bar)
    for rounds in targets if learns else []:
        _warn_of_late_outcomes(rounds, outcomes)
    early = [s.round for s in steps if s.round.date < outcomes.snapshot]
    if any(outcomes.due(each.date, each.tasks).any() for each in early):
        warn_user(
            f"observed has the single as_of {as_times(outcomes.snapshot)}, so earlier "
            "rounds learn from values that were published after them. Give it the "
            "earlier versions, or drop the column to accept this."
        )
    _warn_of_outliers(hub, steps)
    return steps


def _steps(
    rounds: list[Round], outcomes: Outcomes, aggregator: Aggregator, date: float | None
) -> Iterator[Step]:
    periods = _periods(outcomes.hub, np.unique([each.date for each in rounds]))
    learner = (
        OnlineLearner(aggregator, rounds, periods)
        if isinstance(aggregator, OnlineAggregator)
        else RefitLearner(aggregator, rounds, periods)
    )
    ranges = UsualRanges(outcomes.hub, rounds)
    for now in (each for each in rounds if date in (None, each.date)):
        known = outcomes.known(now.date, now.tasks)
        result = learner.combine(now, known.y, ranges.of(now, known))
        if _looks_non_negative(now, known.history):
            result = result._replace(q=np.maximum(result.q, 0))
        ends = outcomes.hub.ends[~np.isnan(known.y)]
        yield Step(now, result, np.fmax.reduce(ends, initial=np.nan))


def _periods(hub: HubForecasts, dates: FloatArray) -> Rows:
    """Return the period in which each task ends, whatever rounds come after it.

    A pause counts as the rounds that it skips, at the usual spacing until then.
    """
    gaps = np.diff(dates)
    usual = np.array([np.median(gaps[: i + 1]) for i in range(len(gaps))])
    lengths = np.r_[np.maximum(np.round(gaps / usual), 1), 1]
    starts, usual = np.cumsum(lengths) - lengths, np.r_[usual, np.inf]
    ends = np.fmax(hub.ends, hub.dates)
    last = np.maximum(dates.searchsorted(ends, "right") - 1, 0)
    since = np.clip((ends - dates[last]) // usual[last], 0, lengths[last] - 1)
    return (starts[last] + since).astype(int)


def _looks_non_negative(now: Round, history: FloatArray) -> bool:
    """Tell whether the outcomes so far, and most members, rule out negative values."""
    if (history < 0).any():
        return False
    is_count = len(history) >= _MIN_COUNTS and not (history % 1).any()
    level = median_index(now.levels) if is_count else 0
    return bool((_missing.median(now.q[:, :, [level]]) >= 0).all())


def _warn_of_late_outcomes(rounds: list[Round], outcomes: Outcomes) -> None:
    """Tell if the last round could not learn from outcomes that were due."""
    hub, now = outcomes.hub, rounds[-1]
    is_due = outcomes.due(now.date, now.tasks)
    name = f"the round {as_times(now.date)}"
    if hub.target_columns:
        name += f" of {hub.target_name(hub.targets[now.tasks[0]])!r}"
    if is_due.any() and not (outcomes.ends >= hub.ends[is_due].min() // 1).any():
        warn_user(
            f"observed ends before the first forecasts do, so {name} is the members' "
            "median. Bring it up to date."
        )
    is_due &= ~np.isnan(outcomes.final)
    is_recent = is_due & np.isin(
        hub.dates, np.unique(hub.dates[is_due])[-_LATE_ROUNDS:]
    )
    y = outcomes.known(now.date, now.tasks).y
    if is_recent.any() and np.isnan(y[is_recent]).all():
        warn_user(
            f"By their as_of, no recent outcomes were published in time for {name}, "
            "so it learns from older ones, or is the members' median. Give observed "
            "the earlier versions, or drop as_of to learn from the final values."
        )


def _warn_of_outliers(hub: HubForecasts, steps: list[Step]) -> None:
    outliers = [
        (model, now.date)
        for now, result, _ in steps
        for model in now.models[result.is_outlier.any(axis=0)]
    ]
    if not outliers:
        return
    culprits = hub.submissions(*map(np.array, zip(*outliers, strict=True)))
    fate = "were clipped"
    if not any(step.result.is_clipped.any() for step in steps):
        fate = "this aggregator does not clip them"
    warn_user(
        "Some forecasts are far from the other models' or from the outcomes, and "
        f"{fate}: {culprits}."
    )


def output_table(hub: HubForecasts, steps: list[Step], model_id: str) -> Table:
    """Return the ensemble as model output."""
    tasks = np.concatenate([now.tasks.repeat(len(now.levels)) for now, *_ in steps])
    levels = np.concatenate([np.tile(r.level_codes, len(r.tasks)) for r, *_ in steps])
    columns = hub.task_columns(hub.keys, tasks) | {
        hub.model_column: [model_id] * len(tasks),
        "output_type": ["quantile"] * len(tasks),
        "output_type_id": hub.cells("output_type_id", hub.levels, levels, tasks),
        "value": np.concatenate([step.result.q.ravel() for step in steps]),
    }
    return hub.to_table({name: columns[name] for name in hub.table.frame.columns})


def weights_table(hub: HubForecasts, steps: list[Step]) -> Table:
    """Return each model's mean weight in each round, and how often it was clipped."""
    tasks, models, counts = count_by_model(hub, steps)
    clipped = counts["clipped"] / counts["forecasts"]
    return hub.to_table(
        hub.task_columns([hub.date_column, *hub.target_columns], tasks)
        | {hub.model_column: hub.cells(hub.model_column, hub.models, models)}
        | {"weight": counts["weight"], "clipped": clipped}
    )


def count_by_model(
    hub: HubForecasts, steps: list[Step]
) -> tuple[Rows, Rows, dict[str, np.ndarray]]:
    """Return a task, a model, and its figures, for each target, date and model."""
    parts = [
        (
            np.full(len(now.models), now.tasks[0]),
            now.models,
            result.shares.sum(axis=0),
            _missing.is_present(now.q).sum(axis=0),
            result.is_clipped.sum(axis=0),
            result.is_outlier.sum(axis=0),
        )
        for now, result, _ in steps
    ]
    tasks, models, shares, *marks = map(np.concatenate, zip(*parts, strict=True))
    rounds = combine([hub.targets[tasks], hub.keys[hub.date_column].codes[tasks]])[0]
    cells, first = combine([rounds, models])
    weights = np.bincount(cells, shares) / np.bincount(rounds, shares)[rounds[first]]
    counts = {
        name: np.bincount(cells, each).astype(int)
        for name, each in zip(("forecasts", "clipped", "outliers"), marks, strict=True)
    }
    return tasks[first], models[first], {"weight": weights} | counts
