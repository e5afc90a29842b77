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
    yield qe.SplitCQR(FrozenEstimator(scaled.fit(*arrays[1]))), *arrays
    yield qe.CQRCVPlus(BayesianRidge()), (*arrays[0], np.arange(1, 201)), arrays[1]
    if hasattr(qe, "QuantileDistribution"):
        yield from later_fits(arrays, frames)


def later_fits(arrays, frames):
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


def answers(model, X, y):
    result = {
        "fitted": qe.predict_quantiles(model, X),
        "others": qe.predict_quantiles(model, X, [0.025, 0.333, 0.975]),
        "predict": model.predict(X),
        "score": model.score(X, y),
    }
    if hasattr(model, "sample"):
        result["cdf"] = model.predict_cdf(X, y)
        result["sample"] = model.sample(X, 3, random_state=0)
    if hasattr(model, "transform"):
        result["transform"] = model.transform(X)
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


def public_surface():
    """Map each public item to the arguments that it takes."""
    surface = {}
    for name, item in public_items().items():
        taken = inspect.signature(item).parameters.values() if callable(item) else []
        positional = [p.name for p in taken if p.kind is p.POSITIONAL_OR_KEYWORD]
        surface[name] = positional, [p.name for p in taken]
    return surface


if __name__ == "__main__":
    cases = []
    for unfitted, train, new in fits():
        model = clone(unfitted).fit(*train)
        expected = answers(model, *new)
        if hasattr(model, "get_feature_names_out"):
            expected["names"] = list(model.get_feature_names_out())
        attributes = [name for name in vars(model) if not name.startswith("_")]
        cases.append((pickle.dumps(model), *new, expected, attributes))
    saved = {"source": qe.__file__, "cases": cases, "surface": public_surface()}
    Path("saved.pickle").write_bytes(pickle.dumps(saved))
