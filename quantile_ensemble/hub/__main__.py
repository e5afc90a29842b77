"""The command line: ``python -m quantile_ensemble.hub``."""

import argparse
import datetime
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from quantile_ensemble.hub._folder import require_libraries

_PROGRAM = "python -m quantile_ensemble.hub"
_ENSEMBLE = f"""\
Combine the models' quantile forecasts for one round, and write the result to
FOLDER/model-output/ID/DATE-ID.csv (or .parquet, if the hub takes no CSV).

Models are weighted by their recent accuracy, and clipped so that no single one
can carry the ensemble far from the others. The file has the columns, levels,
bounds and rounding of hub-config/tasks.json. It is written whole or not at all,
and replaces an earlier one. A submission that cannot be read is left out, with
a warning. After the first round, it is an error if no outcomes can be read.

For each target, the report lists each model's mean weight, its forecasts, how
many of those were clipped at some level, and how many were outliers: so far from
the other models', or from the outcomes, that the team should check them.

example:
  {_PROGRAM} ensemble my-hub --round 2026-01-24 \\
      --model-id MyHub-ensemble --exclude MyHub-baseline
"""
_SCORE = f"""\
Print the leaderboard of all the models, the best first, on the latest outcomes.

wis is the weighted interval score of the quantiles that a model submitted.
relative_wis compares each pair of models on the forecasts that both made. Lower
is better for both. coverage_50 and coverage_95 are the shares of outcomes inside
the central intervals.

example:
  {_PROGRAM} score my-hub --baseline MyHub-baseline --by horizon
"""
_STATUS = """\
Warnings and errors go to standard error, one line each. The exit status is 0 on
success, 1 after an error, and 2 if the arguments are wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(epilog=_STATUS, formatter_class=formatter, **settings)

    def error(self, message: str) -> NoReturn:
        _say("error", f"{message}. See {self.prog} --help.")
        self.exit(2)

    def print_help(self, file: Any = None) -> None:
        self.exit(_show(self.format_help().rstrip()))


def _date(text: str) -> str:
    try:
        return datetime.date.fromisoformat(text).isoformat()
    except ValueError:
        message = f"{text!r} is not a date such as 2026-01-24"
        raise argparse.ArgumentTypeError(message) from None


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog=_PROGRAM,
        description="Make a hubverse forecast hub's ensemble, or score its models.",
    )
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    ensemble = commands.add_parser(
        "ensemble",
        description=_ENSEMBLE,
        help="write one round's ensemble into the hub",
    )
    score = commands.add_parser(
        "score", description=_SCORE, help="print the leaderboard"
    )

    def add_list(command: Any, name: str, metavar: str, help: str) -> None:
        command.add_argument(
            name, nargs="+", action="extend", default=[], metavar=metavar, help=help
        )

    ensemble.add_argument(
        "--round",
        required=True,
        type=_date,
        metavar="DATE",
        help="the round's date, as in the names of its files",
    )
    ensemble.add_argument(
        "--model-id",
        required=True,
        metavar="ID",
        help="the ensemble's name, such as MyHub-ensemble; it is never a member",
    )
    outcomes = ensemble.add_mutually_exclusive_group()
    outcomes.add_argument(
        "--median",
        action="store_true",
        help="read no outcomes, and write the members' median",
    )
    for command, options in [(ensemble, outcomes), (score, score)]:
        command.add_argument(
            "folder",
            type=Path,
            metavar="FOLDER",
            help="the hub, which holds hub-config and model-output",
        )
        options.add_argument(
            "--observed",
            action="append",
            default=[],
            metavar="FILE",
            help="the outcomes, as CSV, TSV or parquet: a time series, oracle output, "
            "or the columns date, location and value; 'TARGET=FILE' names its "
            "target; may be repeated (default: target-data/time-series, else "
            "oracle-output, else the other files there)",
        )
    add_list(
        ensemble,
        "--exclude",
        "ID",
        "models to leave out, such as the baseline; those that their metadata flags "
        "as an ensemble of the hub's models or as a baseline are left out anyway",
    )
    add_list(ensemble, "--include", "ID", "models to keep in spite of such a flag")
    add_list(score, "--exclude", "ID", "models to leave out")
    add_list(score, "--by", "COLUMN", "score apart by horizon, location or the like")
    score.add_argument(
        "--baseline", metavar="ID", help="the model whose relative_wis is 1"
    )
    score.add_argument(
        "--log-scale",
        action="store_true",
        help="score log(1 + x), so that large locations do not dominate",
    )
    score.add_argument(
        "--csv", action="store_true", help="print CSV, in full precision"
    )
    return parser


def _say(kind: str, message: Any) -> None:
    words = " ".join(str(message).split())
    # A message may quote the bytes of a broken file.
    if sys.stderr is not None:  # Or else print would turn to standard output.
        print(f"{kind}:", "".join(filter(str.isprintable, words)), file=sys.stderr)


def _show(text: str, done: str = "") -> int:
    """Print on standard output, and return the exit status."""
    try:
        if sys.stdout is None:
            raise OSError("it is closed")
        print(text, flush=True)
    except (OSError, ValueError) as error:
        # Python would try the rest again as it exits.
        with suppress(AttributeError, OSError, ValueError):
            descriptor = sys.stdout.fileno()
            os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
        # A reader such as `head` may have seen enough.
        is_failure = not isinstance(error, BrokenPipeError)
        problem = f"Standard output cannot be written: {error}. {done}"
        _say("error" if is_failure else "warning", problem)
        return int(is_failure)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = _make_parser().parse_args(arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            require_libraries("pandas", "pyarrow", "yaml")
            from quantile_ensemble.hub import _commands

            report = getattr(_commands, args.command)(args)
        except Exception as error:
            is_expected = isinstance(error, ValueError | OSError | ImportError)
            # An unreadable file may be the cause, so the warnings join the one line.
            earlier = "".join(f" (Warning: {each.message})" for each in caught[:3])
            _say("error", f"{error if is_expected else repr(error)}{earlier}")
            return 1
    for each in caught:
        _say("warning", each.message)
    return _show(report, report.splitlines()[-1] if args.command == "ensemble" else "")


if __name__ == "__main__":
    sys.exit(main())
