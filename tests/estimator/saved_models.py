"""Fit and save a model of every kind. The tests run this inside a released version."""

import inspect
import pickle
import pkgutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import quantile_ensemble as qe
from tests import helpers

PUBLIC_MODULES = [
    "",
    ".base",
    ".distribution",
    ".hub",
    ".inspection",
    ".isotonic",
    ".metrics",
    ".stacking",
]


def mixed_table(seed, n_rows=200):
    rng = np.random.default_rng(seed)
    days = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=n_rows), "D")
    size, colour = rng.normal(size=n_rows), rng.choice(["red", "Red", "nan"], n_rows)
    frame = pd.DataFrame(
        {
            "size": size,
            "colour": colour,
            "shop": pd.Categorical(rng.integers(40, size=n_rows)),
            "code": rng.integers(5, size=n_rows).astype(str),
            "open": rng.random(n_rows) < 0.5,
            "day": days,
            "iso": days.astype(str),
            "national": days.strftime("%d/%m/%Y"),
            "text": np.where(size > 1.5, "?", size.astype(str)),
            "id": [f"row {seed}-{i}" for i in range(n_rows)],
            "empty": np.nan,
        }
    )
    y = np.maximum(size + 2 * (colour == "red") + rng.normal(size=n_rows), 0)
    return frame.mask(rng.random(frame.shape) < 0.04), y


def with_forecasts(frame, y):
    forecasts = y[:, None] + np.random.default_rng(0).normal(size=(len(y), 6))
    return pd.DataFrame(forecasts).add_prefix("q").join(frame), y


def fits():
    """Yield each model, its training rows and new rows."""
    arrays = helpers.linear_data(200), helpers.linear_data(200, seed=1)
    frames = mixed_table(0), mixed_table(1)
    stack = helpers.small_stack(quantiles=helpers.LEVELS)
    boosted = GradientBoostingRegressor(loss="quantile", n_estimators=3)
    more = [
        qe.CQRCVPlus(stack, cv=3, bounds=(-99, None)),
        qe.QuantileAdapter(BayesianRidge()),
        qe.QuantileAdapter(boosted, quantiles=helpers.LEVELS),
        qe.LGBMQuantileRegressor(strategy="per_level", quantiles=helpers.LEVELS),
        GridSearchCV(stack, {}, cv=2, scoring=qe.metrics.make_quantile_scorer()),
    ]
    for model in [*helpers.TABLE_MODELS, *more]:
        yield model, *arrays
        yield model, *frames
    for model in helpers.AGGREGATORS:
        yield model, *arrays
        yield helpers.fresh(model, n_models=2), *(with_forecasts(*f) for f in frames)
    scaled = make_pipeline(StandardScaler(), clone(stack))
    other = helpers.linear_data(200, seed=2)
    yield qe.SplitCQR(FrozenEstimator(scaled.fit(*other))), *arrays
    yield qe.CQRCVPlus(BayesianRidge()), (*arrays[0], np.arange(1, 201)), arrays[1]
    if hasattr(qe, "QuantileDistribution"):
        yield from format_2_fits(arrays, frames)
    if hasattr(qe, "DistilledQuantileRegressor"):
        yield from format_3_fits(arrays, frames)


def format_2_fits(arrays, frames):
    """Yield the models and settings that came with format 2."""
    (X, y), new = arrays
    stack = qe.StackingQuantileRegressor(quantiles=helpers.LEVELS).set_params(
        sqr__max_steps=5, dqr__max_steps=5, cgn__max_steps=5, aggregator__max_steps=5
    )
    yield stack, *frames
    # Skewed columns and a skewed target, with a far segment.
    skewed = np.exp(y) + 1e5 * (X[:, 1] > 1.2)
    yield stack, (np.exp(X), skewed), (np.exp(new[0]), np.exp(new[1]))
    yield stack, (-np.exp(X), -np.exp(y)), (-np.exp(new[0]), -np.exp(new[1]))
    bounded = qe.LGBMQuantileRegressor(n_estimators=5, bounds=(0, None))
    yield qe.SplitCQR(bounded, strata="open", calibration_size=0.7), *frames
    yield qe.QuantileTracker(bounded), *frames


def dated_table(days, growth):
    rng, dates = np.random.default_rng(0), pd.Timestamp("2024", tz="Europe/Rome")
    frame = pd.DataFrame({"day": dates + pd.to_timedelta(days, "D"), "x": days % 3})
    frame["year"], frame["month"] = 2000 + days // 12, 1 + days % 12
    return frame, np.exp(
        growth * days + (days % 7 == 0) + rng.normal(0, 0.1, len(days))
    )


def table_of_texts(seed):
    rng, words = np.random.default_rng(seed), "old new red oak wide table chair".split()
    texts = [" ".join(rng.choice(words, 6)) for _ in range(200)]
    frame = pd.DataFrame({"text": texts, "vector": list(rng.normal(size=(200, 4)))})
    return frame, frame["text"].str.count("oak") + rng.normal(0, 0.3, 200)


def format_3_fits(arrays, frames):
    """Yield time, text, the self-check, a time limit and distillation."""

    def stack(**params):
        return helpers.small_stack(**{"quantiles": helpers.LEVELS} | params)

    past, later = np.arange(150), np.arange(150, 170)
    growing = dated_table(past, 0.02), dated_table(later, 0.02)
    default = qe.StackingQuantileRegressor(time="day", cv=2, quantiles=helpers.LEVELS)
    yield default.set_params(dqr__max_steps=5, cgn__max_steps=5), *growing
    steady = [dated_table(days, 0) for days in (past, later)]
    yield (
        stack(time=["year", "month"]),
        *((X.drop(columns="day"), y) for X, y in steady),
    )
    yield qe.SplitCQR(stack(), time="day"), *growing
    yield qe.QuantileTracker(stack(time="day")), *growing
    yield stack(), table_of_texts(0), table_of_texts(1)

    # The self-check recalibrates all levels, or one, or selects a member.
    narrow, wild = (
        ("narrow", helpers.NormalModel(0.1)),
        ("wild", helpers.NormalModel(9)),
    )
    checked = {"aggregator": qe.AverageAggregator(), "self_check": True}
    yield stack(estimators=[narrow], **checked), *arrays
    yield stack(estimators=[narrow], quantiles=[0.9], **checked), *arrays
    yield stack(estimators=[narrow, wild], **checked), *arrays
    frozen = FrozenEstimator(helpers.NormalModel().fit(*arrays[1]))
    yield stack(estimators=[("frozen", frozen), wild], time=0, **checked), *arrays

    yield stack(time_limit=1000), *frames
    yield stack(time_limit=1e-6), *arrays
    yield helpers.STUDENT, *frames
    yield helpers.fresh(helpers.STUDENT, monotonic_cst=[1, 0, 0]), *arrays


def answers(model, X, y):
    result = {
        "fitted": qe.predict_quantiles(model, X),
        "predict": model.predict(X),
        "score": model.score(X, y),
    }
    if result["fitted"].shape[1] == 1:  # It tells nothing of other levels.
        return result
    result["others"] = qe.predict_quantiles(model, X, [0.025, 0.333, 0.975])
    if hasattr(model, "sample"):
        result["cdf"] = model.predict_cdf(X, y)
        result["sample"] = model.sample(X, 3, random_state=0)
    if hasattr(model, "transform"):
        result["transform"] = model.transform(X)
    if hasattr(model, "selected_"):
        board = import_module("quantile_ensemble.inspection").leaderboard(model, X, y)
        result["leaderboard"] = board["pinball"].sort_index().to_numpy()
    return result


def public_items():
    """Return each public function, class and method, by its name."""
    items = {}
    present = ["", *(f".{module.name}" for module in pkgutil.iter_modules(qe.__path__))]
    for path in filter(present.__contains__, PUBLIC_MODULES):
        module = import_module(f"quantile_ensemble{path}")
        for name in module.__all__:
            if name.endswith("Warning"):  # It has no arguments or methods of its own.
                continue
            item = items[f"{path}.{name}"] = getattr(module, name)
            for method in dir(item) if inspect.isclass(item) else []:
                if not method.startswith(("_", "set_")):
                    items[f"{path}.{name}.{method}"] = getattr(item, method)
    return items


def describe(default):
    return getattr(default, "__name__", None) or repr(default)


def public_surface():
    """Map each public item to its positional arguments, and to all their defaults."""
    surface = {}
    for name, item in public_items().items():
        taken = inspect.signature(item).parameters.values() if callable(item) else []
        positional = [p.name for p in taken if p.kind is p.POSITIONAL_OR_KEYWORD]
        surface[name] = positional, {p.name: describe(p.default) for p in taken}
    return surface


if __name__ == "__main__":
    cases = []
    for unfitted, train, new in fits():
        model = clone(unfitted).fit(*train)
        expected = answers(model, *new)
        if hasattr(model, "get_feature_names_out"):
            expected["names"] = list(model.get_feature_names_out())
        if hasattr(model, "selected_"):
            expected["check"] = model.selected_, model.recalibrated_, model.shortened_
        attributes = [name for name in vars(model) if not name.startswith("_")]
        cases.append((pickle.dumps(model), *new, expected, attributes))
    saved = {"source": qe.__file__, "cases": cases, "surface": public_surface()}
    Path("saved.pickle").write_bytes(pickle.dumps(saved))
