"""Pass weights and groups to other people's models, by their own rules."""

import inspect
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest, get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from quantile_ensemble._interop.wrappers import innermost, is_frozen, is_search, layers
from quantile_ensemble._tables.containers import take_rows
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator


def fit_foreign(model: Estimator, data: Data) -> None:
    """Fit a model through its public ``fit``, with the data's weights and groups."""
    X, y = data.X.raw if isinstance(data.X, TypedTable) else data.X, data.y
    arguments = fit_arguments(model, data)
    if data.counts is not None and not _argument_names(model, "sample_weight"):
        rows = np.repeat(np.arange(len(y)), data.counts)
        X, y = take_rows(X, rows), y[rows]
        arguments = {name: values[rows] for name, values in arguments.items()}
    model.fit(X, y, **arguments)


def fit_arguments(model: Estimator, data: Data) -> dict[str, Any]:
    """Address the weights and groups to a model, and refuse to lose the weights."""
    if is_frozen(model):
        return {}
    arguments: dict[str, Any] = {}
    if data.sample_weight is not None:
        names = _argument_names(model, "sample_weight")
        if not names and data.counts is None:
            raise ValueError(
                f"{type(innermost(model)).__name__} does not take or request "
                "sample_weight. Use a model that does, or fit without weights."
            )
        arguments |= dict.fromkeys(names, data.sample_weight)
    if data.groups is not None:
        arguments |= dict.fromkeys(_argument_names(model, "groups"), data.groups)
    return arguments


def _argument_names(model: Estimator, name: str) -> list[str]:
    """List the keywords of ``model.fit`` by which metadata reaches its consumers."""
    if get_config()["enable_metadata_routing"]:
        routing = get_routing_for_object(model)
        if not isinstance(routing, MetadataRequest):
            return list(routing.consumes("fit", [name])) or _named(model, name)
        if routing.fit.requests.get(name) is False:
            return []
    inner = layers(model)[1:2]
    if not inner:
        return _named(model, name) or _passed_on(model, name)
    names = _argument_names(inner[0], name)
    if isinstance(model, Pipeline):
        return [f"{model.steps[-1][0]}__{inner_name}" for inner_name in names]
    # A search keeps the plain `groups` for its own splitter.
    return sorted({*names, name}) if is_search(model) and name == "groups" else names


def _named(model: Estimator, name: str) -> list[str]:
    return [name] if has_fit_parameter(model, name) else []


def _passed_on(model: Estimator, name: str) -> list[str]:
    """Tell whether weights go through ``**kwargs`` to parts that all take them."""
    parts = [
        part
        for part in model.get_params().values()
        if hasattr(part, "fit") and hasattr(part, "predict")
    ]
    has_keywords = any(
        parameter.kind is parameter.VAR_KEYWORD
        for parameter in inspect.signature(model.fit).parameters.values()
    )
    is_taken = all(_argument_names(part, name) for part in parts)
    return [name] if name == "sample_weight" and has_keywords and is_taken else []
