"""One split of one set: tune on 72% and 18% of the rows, and score on the last 10%."""

import argparse
from collections.abc import Iterator
from typing import Any

from sklearn.base import clone
from sklearn.model_selection import ParameterGrid, ParameterSampler

import quantile_ensemble as qe
from benchmarks.aggregators import stored_forecasts
from benchmarks.datasets import Split
from benchmarks.paper import spaces
from quantile_ensemble import metrics


def tune(model: Any, space: spaces.Space, data: Split, n_draws: int, seed: int) -> Any:
    """Return the fitted draw with the best WIS on the split's second part."""
    draws = ParameterSampler(
        space, min(n_draws, len(ParameterGrid(space))), random_state=seed
    )
    seeds = {"random_state": seed} if hasattr(model, "random_state") else {}
    fits = (clone(model).set_params(**draw, **seeds).fit(*data[:2]) for draw in draws)
    return min(
        fits,
        key=lambda fit: metrics.weighted_interval_score(
            data.y_test, fit.predict_quantiles(data.X_test)
        ),
    )


def run(data: Split, seed: int, args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Yield the test scores of every method."""

    def scores(method: str, model: Any, X: Any) -> dict[str, Any]:
        q = model.predict_quantiles(X)
        return {
            "method": method,
            "wis": metrics.weighted_interval_score(data.y_test, q),
            "pve": metrics.proportion_of_variance_explained(data.y_test, q),
            "coverage": metrics.coverage(data.y_test, q),
            "length": metrics.interval_length(data.y_test, q),
        }

    X, y, cut = data.X_train, data.y_train, round(0.8 * len(data.y_train))
    tuning = Split(X.iloc[:cut], y[:cut], X.iloc[cut:], y[cut:])
    members = []
    for name, (model, space) in spaces.base_models(cut, args.max_steps).items():
        members.append((name, tune(model, space, tuning, args.draws, seed)))
        yield scores(name, members[-1][1], data.X_test)

    # The members' forecasts are computed once, for all the aggregators.
    stack = qe.StackingQuantileRegressor(members, n_jobs=args.n_jobs, random_state=seed)
    stored = stored_forecasts(stack, tuning)
    test_matrix = stack.transform(data.X_test)
    tuned = {}
    for name, (model, space) in spaces.aggregators(args.head).items():
        if name == spaces.DQA or not (args.main_only and name in spaces.SCHEMES):
            tuned[name] = tune(model, space, stored, args.draws, seed)
            yield scores(name, tuned[name], test_matrix)
    if args.main_only:
        return
    for name, changes in spaces.STRATEGIES.items():
        variant = clone(tuned[spaces.DQA]).set_params(**changes)
        yield scores(name, variant.fit(*stored[:2]), test_matrix)
    conformal = qe.CQRCVPlus(
        stack.set_params(aggregator=tuned[spaces.DQA]), conformity="additive"
    )
    yield scores("CV+", conformal.fit(*tuning[:2]), data.X_test)
