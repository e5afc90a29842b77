"""Encoders, transforms and nets in format 2."""

from types import SimpleNamespace

import numpy as np

from quantile_ensemble._compat.aliases import State, add_module, loads_as, renaming
from quantile_ensemble._preprocessing.embedding import Embedding, LogColumns
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._preprocessing.outliers import RobustScale, SegmentCompression
from quantile_ensemble._preprocessing.shifted_log import ShiftedLog
from quantile_ensemble._preprocessing.target import TargetTransform
from quantile_ensemble._tables.kinds.base import ColumnEncoder, EncodingOptions
from quantile_ensemble._tables.kinds.category_encoder import CategoryEncoder
from quantile_ensemble._tables.kinds.dates import DateEncoder


def install() -> None:
    """Make the old names importable."""
    add_module(
        "_tables.encoding",
        TableEncoder=loads_as(TableEncoder, _table_encoder),
        LabelEncoder=loads_as(CategoryEncoder, _category_encoder),
    )
    add_module("_tables.scaling", RobustScale=RobustScale)
    add_module(
        "models._embedding",
        Embedding=Embedding,
        Logarithms=loads_as(LogColumns, _log_columns),
    )
    add_module("models._target", TargetTransform=loads_as(TargetTransform, _target))
    add_module("models._wild", FarScale=SegmentCompression)


def upgrade(state: State) -> None:
    """Give a net its history, which is empty, and a stack the result of no check."""
    if "aggregator_" in state:
        state["_correction_"] = SimpleNamespace(members=None)
        state.update(selected_="aggregator", recalibrated_=False, _reports_=None)
        state["shortened_"] = {}
    if "module_" in state:
        from skorch.history import History

        state["history_"] = History()


def _table_encoder(state: State) -> State:
    numbers = zip(state.pop("numbers").tolist(), state.pop("is_date"), strict=True)
    encoders = {
        c: DateEncoder() if is_date else ColumnEncoder() for c, is_date in numbers
    }
    encoders |= {vars(each).pop("column"): each for each in state.pop("labels")}
    options = EncodingOptions(state.pop("use_target"), state.pop("for_trees"))
    return renaming(has_gaps="has_missing")(state) | {
        "encoders": dict(sorted(encoders.items())),
        "options": options,
    }


def _category_encoder(state: State) -> State:
    names = [f"_{name}" for name in state.pop("names")]
    return state | {"indicator_names": names, "uses_target": len(state["means"]) > 0}


def _target(state: State) -> State:
    state["segments"] = state.pop("far", None)  # Format 1 had none.
    log = {name: state.pop(name) for name in ("side", "shift", "top")}
    return state | {"log": _shifted_log(log) if log["side"] else None}


def _log_columns(state: State) -> State:
    side, minimum, clearance = state["sides"], state["least"], state["clearance"]
    log = {"side": side, "minimum": minimum, "shift": clearance - minimum}
    return {
        "columns": state["columns"],
        "log": _shifted_log(log),
        "centre": side * (state["centre"] + np.log(clearance)),
        "unit": side * state["unit"],
    }


def _shifted_log(state: State) -> ShiftedLog:
    log = object.__new__(ShiftedLog)
    vars(log).update(state)
    return log
