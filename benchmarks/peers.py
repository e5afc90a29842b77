"""The libraries that users pick today, at their defaults.

Each peer is a function ``(X, y, levels, seed, n_jobs)`` that fits and returns a
function from rows to raw, unsorted quantiles.
"""

import tempfile
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed, effective_n_jobs
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

Predictor = Callable[[pd.DataFrame], np.ndarray]
Peer = Callable[[pd.DataFrame, np.ndarray, np.ndarray, int, int], Predictor]


def _dates_as_numbers(X: pd.DataFrame) -> pd.DataFrame:
    for name in X.select_dtypes("datetime"):
        dates = X[name].dt
        X = X.assign(**{name: dates.year, f"{name}_day": dates.dayofyear})
    return X


def _numeric_view(X: pd.DataFrame, *, impute: bool) -> Predictor:
    """Do the preprocessing that a peer's user would: one-hot, and impute if needed."""
    if X.select_dtypes("number").shape == X.shape and not X.isna().any(axis=None):
        return np.asarray
    one_hot = OneHotEncoder(
        handle_unknown="infrequent_if_exist", min_frequency=3, sparse_output=False
    )
    imputer = SimpleImputer(strategy="median", add_indicator=True)
    columns = make_column_transformer(
        (one_hot, make_column_selector(dtype_exclude="number")),
        remainder=imputer if impute else "passthrough",
    )
    encoder = make_pipeline(FunctionTransformer(_dates_as_numbers), columns)
    return encoder.fit(X).transform


def _quantile_forest(
    name: str,
    X: pd.DataFrame,
    y: np.ndarray,
    levels: np.ndarray,
    seed: int,
    n_jobs: int,
) -> Predictor:
    import quantile_forest

    view = _numeric_view(X, impute=True)
    forest = getattr(quantile_forest, name)(random_state=seed, n_jobs=n_jobs)
    forest.fit(view(X), y)
    return lambda rows: forest.predict(view(rows), quantiles=list(levels))


def _lightgbm(
    X: pd.DataFrame, y: np.ndarray, levels: np.ndarray, seed: int, n_jobs: int
) -> Predictor:
    from lightgbm import LGBMRegressor

    view = _numeric_view(X, impute=False)
    make = partial(
        LGBMRegressor, objective="quantile", random_state=seed, n_jobs=1, verbose=-1
    )
    # At their fastest: one thread each, spread over the cores.
    parallel, features = Parallel(n_jobs, prefer="threads"), view(X)
    models = parallel(delayed(make(alpha=level).fit)(features, y) for level in levels)

    def predict(rows: pd.DataFrame) -> np.ndarray:
        features = view(rows)
        run = parallel if len(rows) > 100 else Parallel(1)
        return np.column_stack(
            run(delayed(m.booster_.predict)(features, num_threads=1) for m in models)
        )

    return predict


def _xgboost(
    X: pd.DataFrame, y: np.ndarray, levels: np.ndarray, seed: int, n_jobs: int
) -> Predictor:
    from xgboost import XGBRegressor

    view = _numeric_view(X, impute=False)
    model = XGBRegressor(
        objective="reg:quantileerror",
        quantile_alpha=levels,
        random_state=seed,
        n_jobs=n_jobs,
    ).fit(view(X), y)
    return lambda rows: model.predict(view(rows))


def _ngboost(
    X: pd.DataFrame, y: np.ndarray, levels: np.ndarray, seed: int, n_jobs: int
) -> Predictor:
    from ngboost import NGBRegressor

    view = _numeric_view(X, impute=True)
    model = NGBRegressor(random_state=seed, verbose=False).fit(view(X), y)
    return lambda rows: model.pred_dist(view(rows)).ppf(levels[:, None]).T


def _autogluon(
    X: pd.DataFrame, y: np.ndarray, levels: np.ndarray, seed: int, n_jobs: int
) -> Predictor:
    from autogluon.tabular import TabularPredictor

    directory = tempfile.TemporaryDirectory()
    model = TabularPredictor(
        label="target",
        problem_type="quantile",
        quantile_levels=list(levels),
        path=directory.name,
        verbosity=0,
    ).fit(
        X.assign(target=y),
        time_limit=120 if len(y) < 5000 else 600,
        num_cpus=effective_n_jobs(n_jobs),
    )
    # The default argument keeps the models' directory alive as long as the predictor.
    return lambda rows, _=directory: model.predict(rows).to_numpy()


PEERS: dict[str, Peer] = {
    "quantile-forest RF": partial(_quantile_forest, "RandomForestQuantileRegressor"),
    "quantile-forest ET": partial(_quantile_forest, "ExtraTreesQuantileRegressor"),
    "99 LightGBM": _lightgbm,
    "XGBoost": _xgboost,
    "NGBoost": _ngboost,
}
OPTIONAL_PEERS: dict[str, Peer] = {"AutoGluon": _autogluon}
