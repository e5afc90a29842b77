"""What the commands ``ensemble`` and ``score`` do with a hub's folder."""

import calendar
import re
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from quantile_ensemble._warnings import warn_user
from quantile_ensemble.aggregators._missing import is_present
from quantile_ensemble.hub._columns import WEEK, as_times, some
from quantile_ensemble.hub._config import HubConfig
from quantile_ensemble.hub._end_dates import with_end_dates
from quantile_ensemble.hub._files import SubmissionReader
from quantile_ensemble.hub._forecasts import HubForecasts
from quantile_ensemble.hub._outcomes import Outcomes
from quantile_ensemble.hub._replay import (
    DEFAULT,
    Step,
    count_by_model,
    output_table,
    read_round,
    replay,
)
from quantile_ensemble.hub._score import leaderboard
from quantile_ensemble.hub._submission import Submission, submissions_in
from quantile_ensemble.hub._target_data import no_outcomes, read_outcomes

_FLAGS = ("ensemble_of_hub_models", "baseline", "is_baseline", "baseline_model")
# The European hubs' field, and its values for the hub's own models.
_DESIGNATION = "team_model_designation"
_HUBS_OWN = ("ensemble", "baseline", "hub_other")
_LIKE_HUBS_OWN = re.compile(r"baseline$|-ensemble$|hub.*ensemble", re.IGNORECASE)
# Outcomes may be reported so many rounds late.
_LATE_ROUNDS = 2
_OR_MEDIAN = "or ask for the members' median with --median."
# Where a spreadsheet may begin a cell, whatever separator it expects.
_FORMULA = re.compile(r"""(^|[;,\t\r\n])(?=[\s"]*[=+\-@])(?![+-]?\d+$)""")
_MONTH = "|".join([*calendar.month_name[1:], *calendar.month_abbr[1:], "Sept"])
_NO_TEXT = re.compile(rf"(?=.*\d)([\d.,/:e+-]|{_MONTH})+|true|false", re.IGNORECASE)


def ensemble(args: Namespace) -> str:
    """Write one round's ensemble into the hub, and return the report."""
    config = _read_config(args.folder)
    submission = Submission(config, args.round, args.model_id)
    reader, metadata = SubmissionReader(config), _read_metadata(config.root)
    _protect_teams_files(submission, metadata.get(args.model_id, {}))
    model_ids = reader.model_ids()
    excluded = _excluded(model_ids, metadata, args)
    members = [name for name in model_ids if name not in excluded]
    if not members:
        raise ValueError("No model is left to combine. See --exclude and --include.")
    date = read_round(args.round)
    forecasts = _read_forecasts(reader, members, str(as_times(date + WEEK - 1)))
    forecasts = submission.without_strays(forecasts)
    hub = HubForecasts(forecasts, date, roles=config.roles, strict=False)
    tasks = pd.DataFrame(hub.task_columns(hub.keys, np.arange(len(hub.dates))))
    hub.level_sets = submission.level_sets(tasks)

    if args.median:
        outcomes, sources = Outcomes(hub, no_outcomes(hub)), ["none (--median)"]
    else:
        outcomes, sources = _outcomes_to_learn_from(config, hub, args.observed)
    steps = replay(outcomes, DEFAULT, progress=False, learns=not args.median)
    rows = submission.conform(output_table(hub, steps, args.model_id))
    submission.check_name()
    lines = [f"Outcomes: {some(sources) or 'none'}"]
    lines += [f"Excluded: {name} ({reason})" for name, reason in excluded.items()]
    if suspects := sorted({*filter(_LIKE_HUBS_OWN.search, members)} - {*args.include}):
        lines += [f"Members, unless you --exclude them: {some(suspects)}"]
    if len(rows_apart := _filed_apart(forecasts, hub, steps, args.round)):
        apart = submissions_in(rows_apart, config)
        lines += [f"Filed within the week, but taken for an earlier round: {apart}"]
    for target in np.unique([hub.targets[step.round.tasks[0]] for step in steps]):
        own = [step for step in steps if hub.targets[step.round.tasks[0]] == target]
        lines += ["", _report(hub, own)]
    lines += [""]
    if args.model_id not in metadata:
        lines += [f"hubValidations also needs model-metadata/{args.model_id}.yml."]
    if checks := [check.get("fn") for check in config.checks]:
        lines += [f"validations.yml has checks that are not run here: {some(checks)}"]
    submission.write(rows)
    return "\n".join([*lines, f"Wrote {len(rows):,} rows to {submission.path}"])


def score(args: Namespace) -> str:
    """Return the leaderboard of a hub."""
    config = _read_config(args.folder)
    reader = SubmissionReader(config)
    model_ids = reader.model_ids()
    _check_spelling(args.exclude, model_ids)
    forecasts = _read_forecasts(reader, [n for n in model_ids if n not in args.exclude])
    hub = HubForecasts(forecasts, roles=config.roles, strict=False)
    observed, sources = read_outcomes(config, hub, args.observed)
    if observed["observation"].isna().all():
        raise ValueError(f"{_none_read(config, sources)}. Give some with --observed.")
    outcomes = _matched(hub, observed, sources)
    table = leaderboard(outcomes, args.baseline, args.by, args.log_scale)
    table = table[table["n_tasks"] > 0]
    if not args.csv:
        return table.to_string(index=False, float_format="{:.4g}".format)
    table = _as_text_in_spreadsheets(table)
    return table.to_csv(index=False, na_rep="NA", lineterminator="\n").rstrip()


def _read_config(folder: Path) -> HubConfig:
    config = HubConfig.read(folder)
    if not config.rounds:
        raise FileNotFoundError(
            f"{folder} has no hub-config/tasks.json with rounds. Give the hub's own "
            "folder, which holds hub-config and model-output."
        )
    return config


def _read_metadata(root: Path) -> dict[str, dict[str, Any]]:
    """Return each model's metadata, and name the files that cannot be read."""
    metadata = {}
    for path in sorted((root / "model-metadata").glob("[!.]*.y*ml")):
        try:
            fields = yaml.safe_load(path.read_bytes())
            if not isinstance(fields, dict):
                raise ValueError("it has no fields")
        except (OSError, ValueError, yaml.YAMLError) as error:
            warn_user(f"{path} cannot be read, so its flags are unknown: {error}")
            fields = {}
        metadata[path.stem] = fields
    return metadata


def _protect_teams_files(submission: Submission, fields: dict[str, Any]) -> None:
    """Refuse a model id whose metadata says that it is a team's own model."""
    if fields.get("ensemble_of_hub_models") is False:
        cure = "ensemble_of_hub_models to true"
    elif (
        fields.get(_DESIGNATION) in ("primary", "secondary", "proposed")
        and submission.path.exists()
    ):
        cure = f"{_DESIGNATION} to ensemble"
    else:
        return
    raise ValueError(
        f"By its metadata {submission.model_id} is no ensemble of the hub's models, so "
        f"its files are not replaced. Choose another --model-id, or set {cure}."
    )


def _check_spelling(names: list[str], model_ids: list[str]) -> None:
    if unknown := sorted(set(names) - set(model_ids)):
        warn_user(f"No model is named {some(unknown)}. Check the spelling.")


def _flag(fields: dict[str, Any]) -> str | None:
    """Return what marks a model as an ensemble or a baseline in its metadata."""
    if (value := str(fields.get(_DESIGNATION)).strip().lower()) in _HUBS_OWN:
        return f"{_DESIGNATION}: {value}"
    return next((f for f in _FLAGS if str(fields.get(f)).lower() == "true"), None)


def _excluded(
    model_ids: list[str], metadata: dict[str, dict[str, Any]], args: Namespace
) -> dict[str, str]:
    """Return the models that are no members, each with its reason."""
    _check_spelling([*args.exclude, *args.include], model_ids)
    excluded = {
        name: flag
        for name in model_ids
        if (flag := _flag(metadata.get(name, {}))) and name not in args.include
    }
    excluded |= {name: "--exclude" for name in model_ids if name in args.exclude}
    # Some file systems ignore case.
    own = [name for name in model_ids if name.lower() == args.model_id.lower()]
    excluded |= dict.fromkeys(own, "the ensemble itself")
    if metadata and (unknown := sorted(set(model_ids) - {*metadata, *excluded})):
        warn_user(
            f"There is no metadata for {some(unknown)}, taken as members on "
            f"{args.round}. If any is an ensemble of the hub's models, flag it or "
            "--exclude it."
        )
    return excluded


def _read_forecasts(
    reader: SubmissionReader, model_ids: list[str], until: str = "9999"
) -> pd.DataFrame:
    """Read some models' quantiles, with the hub's own columns and the right dates."""
    config = reader.config
    forecasts = reader.read(model_ids, only_quantiles=True, until=until)
    names = ["model_id", config.roles.date, *config.column_types()]
    if extra := [name for name in forecasts if name not in names]:
        if len(rows := forecasts[forecasts[extra].notna().any(axis=1)]):
            warn_user(
                f"The columns {extra} are not in tasks.json, and are left out: "
                f"{submissions_in(rows, config)}."
            )
        forecasts = forecasts.drop(columns=extra)
    if len(rows := forecasts[forecasts["value"].isna()]):
        warn_user(
            f"{len(rows)} quantiles have no value, and are left out: "
            f"{submissions_in(rows, config)}."
        )
    return with_end_dates(forecasts, config)


def _outcomes_to_learn_from(
    config: HubConfig, hub: HubForecasts, arguments: list[str]
) -> tuple[Outcomes, list[str]]:
    """Read the outcomes, which only a hub's first round may lack."""
    date = hub.dates.max()
    is_earlier = hub.dates < date
    if is_earlier.any() and np.isnan(hub.ends).all():
        raise ValueError(
            "No forecast has an end date, so none can match an outcome. In tasks.json, "
            f"give the targets a horizon and a time_unit, {_OR_MEDIAN}"
        )
    observed, sources = read_outcomes(config, hub, arguments)
    if is_earlier.any() and observed["observation"].isna().all():
        raise ValueError(
            f"{_none_read(config, sources)}, although the hub has earlier rounds. Give "
            f"them with --observed, {_OR_MEDIAN}"
        )
    outcomes = _matched(hub, observed, sources)
    n_due = len(np.unique(hub.dates[is_earlier & (hub.ends < date)]))
    if n_due > _LATE_ROUNDS and np.isnan(outcomes.final[is_earlier]).all():
        raise ValueError(
            f"No outcome in {some(sources)} is of a forecast of the earlier rounds. "
            f"Bring the outcomes up to date, {_OR_MEDIAN}"
        )
    return outcomes, sources


def _matched(hub: HubForecasts, observed: pd.DataFrame, sources: list[str]) -> Outcomes:
    try:
        return Outcomes(hub, observed)
    except ValueError as error:
        raise ValueError(
            f"{error} It was read from {some(sources)}. --observed chooses the files."
        ) from None


def _none_read(config: HubConfig, sources: list[str]) -> str:
    return (
        f"No outcomes can be read from {some(sources) or config.root / 'target-data'}"
    )


def _filed_apart(
    forecasts: pd.DataFrame, hub: HubForecasts, steps: list[Step], round_id: str
) -> pd.DataFrame:
    """Return what the models that are not in a round filed in the week before it."""
    combined = hub.models.values[np.concatenate([now.models for now, *_ in steps])]
    age = (pd.Timestamp(round_id) - forecasts[hub.date_column]).dt.days
    return forecasts[age.between(1, WEEK - 1) & ~forecasts["model_id"].isin(combined)]


def _report(hub: HubForecasts, steps: list[Step]) -> str:
    """Describe one target's weights, and what was clipped."""
    tasks, models, figures = count_by_model(hub, steps)
    n_members = np.concatenate([is_present(now.q).sum(axis=1) for now, *_ in steps])
    last_outcome, name = steps[0].last_outcome, hub.target_name(hub.targets[tasks[0]])
    title = f"{name}: " * bool(name) + f"{len(n_members)} tasks, "
    if hub.targets[tasks[0]] in hub.undated_targets():
        title += "no end dates, and so no outcomes to learn from"
    elif np.isnan(last_outcome):
        title += "no outcomes to learn from yet"
    else:
        title += f"learned from outcomes up to {as_times(last_outcome)}"
    if n_few := np.count_nonzero(n_members < 3):
        title += f"\n{n_few} of the tasks have fewer than three members."
    table = pd.DataFrame({"model_id": hub.models.values[models]} | figures)
    table = table.sort_values("weight", ascending=False, kind="stable")
    return f"{title}\n{table.to_string(index=False, float_format='{:.3f}'.format)}"


def _as_text_in_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    """Put an apostrophe before a formula, and a model id that is read as no text."""
    table, escape = table.copy(), partial(_FORMULA.sub, r"\1'")
    for name in table.select_dtypes(exclude=["number", "datetime"]):
        table[name] = table[name].astype(object).map(escape, na_action="ignore")
    is_converted = table["model_id"].str.fullmatch(_NO_TEXT)
    table.loc[is_converted, "model_id"] = "'" + table["model_id"]
    return table
