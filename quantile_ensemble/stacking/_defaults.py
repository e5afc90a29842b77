"""The stack's default parts, imported late so that forests alone need no torch."""

from quantile_ensemble._typing import Estimator


def default_members() -> list[tuple[str, Estimator]]:
    """Return the members that ``estimators=None`` stands for."""
    from quantile_ensemble.models import _boosting, _forests, _nets

    return [
        ("cgn", _nets.ConditionalGaussianRegressor(unskew=True)),
        ("sqr", _nets.SimultaneousQuantileRegressor()),
        ("dqr", _nets.DeepQuantileRegressor()),
        ("random_forest", _forests.RandomForestQuantileRegressor()),
        # Fully grown up to 50,000 rows, for the detail that the others smooth over.
        ("extra_trees", _forests.ExtraTreesQuantileRegressor(min_samples_leaf=2e-5)),
        ("lightgbm", _boosting.LGBMQuantileRegressor()),
    ]


def default_aggregator() -> Estimator:
    """Return the aggregator that ``aggregator=None`` stands for."""
    from quantile_ensemble.aggregators._learned import DeepQuantileAggregator

    return DeepQuantileAggregator()
