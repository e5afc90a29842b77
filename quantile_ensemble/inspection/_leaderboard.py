"""A table of scores for a stack and its members."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.utils.validation import check_is_fitted

from quantile_ensemble import metrics
from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.forecast_checks import check_interval
from quantile_ensemble._interop.predicting import (
    finite_quantiles,
    fitted_levels,
    predict_quantiles,
)
from quantile_ensemble._interop.wrappers import innermost, layers, reach_final_step
from quantile_ensemble._maths.levels import interpolate, interval_levels, is_among
from quantile_ensemble._tables.arguments import check_pairing
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble.conformal._cv_plus import CQRCVPlus
from quantile_ensemble.conformal._split import SplitCQR
from quantile_ensemble.inspection._support import import_extra
from quantile_ensemble.stacking._ensemble import (
    Ensemble,
    MemberView,
    held_out_reports,
    member_names,
)
from quantile_ensemble.stacking._reports import Report


@with_shared_parameters
def leaderboard(
    model: Estimator,
    X: Table = None,
    y: Any = None,
    *,
    coverage: float = 0.8,
    sample_weight: Any = None,
) -> Any:
    """Score a stack and each of its members on held-out rows.

    Without ``X`` and ``y``, the scores are those of the stack's own out-of-fold
    forecasts, with standard errors. They are a little optimistic where the members
    used the same folds to stop early, and a little pessimistic since each fold's
    members saw fewer rows than the final ones.

    Around a conformal wrapper, the row "conformal" is the calibrated model. The other
    rows of a ``CQRCVPlus`` are means over its folds' stacks.

    Parameters
    ----------
    model : estimator
        A fitted stack, alone or in a wrapper.
    X : table of shape (n_samples, n_features), default=None
        Rows that the model has not seen.
    y : array-like of shape (n_samples,), default=None
        Their observations.
    coverage : float, default=0.8
        The interval whose coverage and length are shown.
    sample_weight : array-like of shape (n_samples,), default=None
        The weight of each row.

    Returns
    -------
    pandas.DataFrame
        The columns "pinball", "wis", "coverage" and "length", the best pinball first.
        WIS is NaN if the levels do not pair up around the median.

        Out of fold there is no "wis", but there are "pinball_se", the standard error
        of the difference from the stack's loss, and "coverage_se". A difference of
        under two standard errors may be chance.

        Outcomes that equal an end of the interval count as inside it as far as its
        level asks, so the true quantiles of counts have the nominal coverage.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from quantile_ensemble import AverageAggregator, StackingQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> members = [("weak", Ridge(10)), ("strong", Ridge(0.1))]
    >>> stack = StackingQuantileRegressor(members, AverageAggregator(), random_state=0)
    >>> leaderboard(stack.fit(X[:300], y[:300]), X[300:], y[300:]).index.tolist()
    ['strong', 'stack', 'weak']
    >>> leaderboard(stack).columns.tolist()
    ['pinball', 'pinball_se', 'coverage', 'coverage_se', 'length']
    """
    if X is None and y is None and sample_weight is None:
        return _out_of_fold(model, coverage)
    if X is None or y is None:
        raise ValueError("Pass both X and y, or neither for the out-of-fold scores.")
    check_pairing(X, y=y, sample_weight=sample_weight)
    pandas, levels = import_extra("pandas"), fitted_levels(model)
    has_pairs = len(levels) > 1 and is_among(levels, 1 - levels).all()
    weights = {"sample_weight": sample_weight}

    def scores(part: Estimator, rows: Table) -> dict[str, float]:
        q = finite_quantiles(part, rows, levels)
        interval = predict_quantiles(part, rows, interval_levels(coverage))
        return {
            "pinball": metrics.pinball_loss(y, q, levels, **weights),
            "wis": metrics.weighted_interval_score(y, q, levels, **weights)
            if has_pairs
            else np.nan,
            "coverage": check_interval(
                y, interval, None, coverage, sample_weight
            ).coverage(),
            "length": metrics.interval_length(y, interval, **weights),
        }

    table = pandas.DataFrame(
        {"model": name, **scores(part, rows)} for name, part, rows in _parts(model, X)
    )
    return table.groupby("model").mean().sort_values("pinball")


def _out_of_fold(model: Estimator, coverage: float) -> Any:
    stack, ends = innermost(model), interval_levels(coverage)
    if isinstance(stack, SplitCQR | CQRCVPlus):
        raise TypeError(
            "A conformal wrapper has no out-of-fold scores. Pass X and y, or pass the "
            "stack inside it: estimator_, or one of estimators_."
        )
    if any(isinstance(part, TransformedTargetRegressor) for part in layers(model)):
        raise TypeError(
            "The out-of-fold scores are in the transformed target's units. Pass X and "
            "y, or pass the stack itself to see them as they are."
        )
    if not isinstance(stack, Ensemble):
        raise TypeError(f"{type(stack).__name__} is not a stack: pass X and y.")
    check_is_fitted(stack)
    if (reports := held_out_reports(stack)) is None:
        raise ValueError(
            "This stack was saved by an earlier version, without out-of-fold scores. "
            "Pass X and y, or fit it again."
        )

    def across(by_level: FloatArray) -> float:
        return float(np.diff(interpolate(by_level[None], stack.quantiles_, ends))[0, 0])

    def scores(report: Report) -> dict[str, float]:
        has_ends = len(stack.quantiles_) > 1
        # What was not fitted is carried over as the error at the levels that were.
        errors = report.observed_levels - stack.quantiles_
        return {
            "pinball": report.pinball,
            "pinball_se": report.pinball_error,
            "coverage": np.clip(coverage + across(errors), 0, 1)
            if has_ends
            else np.nan,
            "coverage_se": report.noise * np.sqrt(coverage * (1 - coverage)),
            "length": across(report.mean_quantiles) if has_ends else np.nan,
        }

    names = [*map(_member_name, member_names(stack)), "stack"]
    table = import_extra("pandas").DataFrame(map(scores, reports), names)
    return table.rename_axis("model").sort_values("pinball")


def _member_name(name: str) -> str:
    return f"{name} (member)" if name in ("stack", "conformal") else name


def _parts(model: Estimator, X: Table) -> Iterator[tuple[str, Estimator, Table]]:
    """Yield a name, a model in the target's units and its rows, for each part."""
    final, X = reach_final_step(model, X)
    if isinstance(final, TransformedTargetRegressor):
        for name, part, rows in _parts(final.regressor_, X):
            wrapped = copy.copy(final)
            wrapped.regressor_ = part
            yield name, wrapped, rows
    elif isinstance(final, SplitCQR | CQRCVPlus):
        yield "conformal", final, X
        for inner in (
            final.estimators_ if isinstance(final, CQRCVPlus) else [final.estimator_]
        ):
            yield from _parts(inner, X)
    elif isinstance(final, Ensemble):
        yield "stack", final, X
        for name in member_names(final):
            yield _member_name(name), MemberView(final, name), X
    else:
        yield type(final).__name__, final, X
