"""The end date that follows from a round and a horizon."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import DATE_NAMES, WEEK
from quantile_ensemble.hub._config import HORIZON_CHECK, HubConfig
from quantile_ensemble.hub._forecasts import last_filing_days
from quantile_ensemble.hub._submission import submissions_in

# The step of a horizon: in days, or for "month" in months.
_STEPS = {"day": 1, "week": WEEK, "month": 1}
# So large a share of the files, by several models, overrules the hubverse's definition.
_CUSTOM = 0.75


def with_end_dates(forecasts: pd.DataFrame, config: HubConfig) -> pd.DataFrame:
    """Add the end dates that a hub lacks, or drop the rows whose end date is wrong."""
    roles = config.roles
    date, end, horizon = roles.date, str(roles.end), roles.horizon
    is_given = end in forecasts
    if not pd.api.types.is_numeric_dtype(forecasts.get(horizon)):
        ends = forecasts[date] if roles.outcome_date == date else pd.NaT
        return forecasts if is_given else forecasts.assign(**{end: ends})
    starts = config.horizon_check.get("t0_colname"), *DATE_NAMES, date
    start = next(n for n in starts if n and n in config.shared_columns() | {date})
    timing = {"model_id", date, start, horizon, end, *roles.targets}
    names = [name for name in forecasts if name in timing]
    codes = forecasts.groupby(names, dropna=False, observed=True).ngroup()
    is_first = ~codes.duplicated()
    tasks = forecasts.loc[is_first, names].set_index(codes[is_first].to_numpy())
    dated = tasks.dropna(subset=[n for n in (start, horizon, end) if n in tasks])
    targets = _by_target(dated, config)

    if not is_given:
        ends = pd.Series(pd.NaT, range(len(tasks)))
        for rows, unit in targets:
            if unit in _STEPS:
                days = _round_dates(dated, start) if unit == "week" else dated[start]
                ends[rows.index] = _later(days[rows.index], rows[horizon], unit)
        return forecasts.assign(**{end: ends.to_numpy()[codes]})
    wrong = [
        code
        for rows, unit in targets
        for code in rows.index[_are_wrong(rows, start, unit, config)]
    ]
    if not wrong:
        return forecasts
    is_wrong = codes.isin(wrong)
    warn_user(
        f"The {end} of {is_wrong.sum()} rows does not follow from their {start} and "
        f"{horizon}, so they are left out: {submissions_in(tasks.loc[wrong], config)}."
    )
    return forecasts[~is_wrong]


def _by_target(
    tasks: pd.DataFrame, config: HubConfig
) -> Iterator[tuple[pd.DataFrame, str]]:
    """Yield the rows and the time unit of each target in each kind of round."""
    dates, kinds = tasks[config.roles.date], [None, *config.rounds]
    positions = {d: kinds.index(config.find_round(f"{d:%Y-%m-%d}")) for d in {*dates}}
    names = [name for name in config.roles.targets if name in tasks]
    groups = tasks.groupby([dates.map(positions), *names], dropna=False, observed=True)
    for (kind, *cells), rows in groups:
        keys = dict(zip(names, cells, strict=True))
        target = config.describe_target(keys, kinds[kind])
        if target.get("is_step_ahead") is not False:
            yield rows, target.get("time_unit", "")


def _round_dates(rows: pd.DataFrame, start: str) -> pd.Series:
    """Date rows by the last day of their week on which a team filed.

    The week begins after the longest run of weekdays on which none does.
    """
    days, dates = pd.factorize(rows[start], sort=True)
    elapsed = (dates - dates[0]).days.to_numpy()
    weekdays = np.unique(elapsed % WEEK)
    first = weekdays[np.diff(weekdays, prepend=weekdays[-1] - WEEK).argmax()]
    weeks, models = 1 + (elapsed - first) // WEEK, pd.factorize(rows["model_id"])[0]
    last_days = last_filing_days(elapsed, days, models, weeks[days])
    return pd.Series(dates[elapsed.searchsorted(last_days)[days]], rows.index)


def _later(dates: pd.Series, steps: pd.Series, unit: str) -> pd.Series:
    if unit != "month":
        return dates + pd.to_timedelta(_STEPS[unit] * steps.astype(float), unit="D")
    offsets = (
        pd.offsets.MonthEnd(int(n))
        if day.is_month_end
        else pd.DateOffset(months=int(n))
        for day, n in zip(dates, steps, strict=True)
    )
    return pd.Series([d + n for d, n in zip(dates, offsets, strict=True)], dates.index)


def _are_wrong(
    rows: pd.DataFrame, start: str, unit: str, config: HubConfig
) -> pd.Series:
    """Mark one target's rows that do not end at start + step * horizon + shift.

    The hubverse has a step of one time unit, and no shift. But a European hub's rounds
    are Wednesdays and its weeks end on Sundays, by a shift that only its files show.
    """
    roles = config.roles
    starts, ends = rows[start].dt, rows[roles.end].dt
    horizons = rows[roles.horizon].astype(float)
    days = ends.day.mask(ends.is_month_end, 31)
    if unit == "month" or (not unit and (days == days.mode()[0]).mean() > _CUSTOM):
        leads = 12 * (ends.year - starts.year) + ends.month - starts.month
    else:
        leads = (rows[roles.end] - rows[start]).dt.days
    files = pd.DataFrame({"model_id": rows["model_id"], "round": rows[roles.date]})
    spans = files.assign(lead=leads, horizon=horizons).sort_values("horizon")
    spans = spans.groupby(["model_id", "round"], observed=True).diff().dropna()
    steps = (spans["lead"] / spans["horizon"])[spans["horizon"] > 0]
    step = _usual(files.assign(value=steps).dropna(), _STEPS.get(unit))
    is_wrong, shifts = pd.Series(False, rows.index), leads - step * horizons
    if np.isnan(step):
        return is_wrong
    if config.horizon_check:
        return shifts != 0

    listed = _listed_dates(config, str(roles.end))
    # Teams that file on different weekdays have different shifts to the same end.
    for _, own in rows.groupby(starts.dayofweek * (unit == "week")):
        may_be_plain = unit in _STEPS and (
            unit == "month"
            or _later(own[start], own[roles.horizon], unit).isin(listed).any()
        )
        votes = files.assign(value=shifts).loc[own.index]
        if may_be_plain and _lists_plain_ends(config, start, unit):
            shift = 0.0
        else:
            shift = _usual(votes, 0 if may_be_plain else None)
        is_wrong[own.index] = votes["value"] != shift
        is_in_doubt = votes["round"].nunique() == 1 or (votes["value"] == 0).any()
        if may_be_plain and shift and is_in_doubt:
            warn_user(
                f"The {roles.end} is not {start} plus {roles.horizon} in "
                f"{submissions_in(own[votes['value'] == shift], config)}. As most "
                "files agree, that is taken as the rule. If they are wrong, add "
                f"{HORIZON_CHECK} to validations.yml."
            )
    return is_wrong


def _listed_dates(config: HubConfig, name: str) -> pd.Series:
    dates = pd.Series(config.values(name), dtype=object)
    return pd.to_datetime(dates, format="ISO8601", errors="coerce").dropna()


def _lists_plain_ends(config: HubConfig, start: str, unit: str) -> bool:
    """Tell whether tasks.json's end dates span just its rounds plus its horizons."""
    roles = config.roles
    horizons = pd.to_numeric(pd.Series(config.values(roles.horizon)), errors="coerce")
    columns = _listed_dates(config, start), horizons.dropna()
    if not all(map(len, columns)):
        return False
    dates, steps, ends = (
        each.agg(["min", "max"])
        for each in (*columns, _listed_dates(config, str(roles.end)))
    )
    return bool((_later(dates, steps, unit) == ends).all())


def _usual(votes: pd.DataFrame, stated: float | None) -> float:
    """Return the stated value, unless the files agree on another. A tie gives NaN.

    Each file has one vote for a value, however many rows it has.
    """
    votes = votes.drop_duplicates()
    modes = votes["value"].mode()
    mode = modes[0] if len(modes) == 1 else np.nan
    backers = votes.loc[votes["value"] == mode, "model_id"]
    share = _CUSTOM if votes["round"].nunique() > 1 else 1  # Teams may slip alike once.
    is_custom = len(backers) >= share * len(votes) and backers.nunique() > 1
    return mode if stated is None or is_custom else stated
