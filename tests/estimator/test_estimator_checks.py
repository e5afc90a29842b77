"""scikit-learn's own checks, on every estimator."""

import pytest
from sklearn.utils import estimator_checks
from sklearn.utils.estimator_checks import parametrize_with_checks

import quantile_ensemble as qe
from tests.helpers import ALL_MODELS, STUDENT, briefly_trained, fresh

MODELS = [*ALL_MODELS, STUDENT]
RANDOM_ROWS = {
    "ConditionalGaussianRegressor": "draws batches and validation rows",
    "SimultaneousQuantileRegressor": "draws batches and validation rows",
    "DeepQuantileRegressor": "draws batches and validation rows",
    "DistilledQuantileRegressor": "draws perturbed rows and batches",
    "RandomForestQuantileRegressor": "draws bootstrap rows",
    "LGBMQuantileRegressor": "draws folds to stop early",
    "GaussianProcessQuantileRegressor": "takes its shape from folds",
    "LassoQuantileRegressor": "takes its penalty and its shape from folds",
    "GlobalAggregator": "draws batches and validation rows",
    "LocalAggregator": "draws batches and validation rows",
    "DeepQuantileAggregator": "draws batches and validation rows",
    "FQRAAggregator": "draws folds to choose its factors",
    "ForecastCombiner": "draws folds, and its aggregator draws batches",
    "StackingQuantileRegressor": "draws folds, and its aggregator draws batches",
    "QuantileTracker": "has a booster, which draws folds",
    "OnlineAggregator": "forgets row by row",
    "SplitCQR": "draws calibration rows",
}

# The checks fit on fewer rows than a conformal bound needs, and on repeated rows.
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*calibration rows cannot bound", "ignore:.* look like copies"
)


def expected_failures(model):
    reason = RANDOM_ROWS.get(type(model).__name__)
    checks = [
        f"check_sample_weight_equivalence_on_{kind}_data"
        for kind in ("dense", "sparse")
    ]
    return dict.fromkeys(checks, reason) if reason else {}


# A model that draws its rows may pass by chance.
@parametrize_with_checks(
    MODELS, expected_failed_checks=expected_failures, xfail_strict=False
)
def test_scikit_learn_check(estimator, check):
    name = check.func.__name__
    is_exact = "equivalence" in name and not expected_failures(estimator)
    judges_the_fit = name == "check_regressors_train" or is_exact
    check(estimator if judges_the_fit else briefly_trained(fresh(estimator)))


@pytest.mark.parametrize("model", MODELS)
def test_column_names_check(model):
    estimator_checks.check_dataframe_column_names_consistency(
        type(model).__name__, model
    )


def test_every_public_estimator_is_checked():
    public = {name for name in qe.__all__ if hasattr(getattr(qe, name), "fit")}
    assert {type(model).__name__ for model in MODELS} == public
