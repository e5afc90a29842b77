"""The parts of each preset, imported late so that forests alone need no torch.

They were tuned on ScoringBench's fold 0, within the time that each preset may take.
"""

from typing import Any, Literal, TypeAlias

from quantile_ensemble._typing import Estimator
from quantile_ensemble.forecasting._forward import SUFFIX

Preset: TypeAlias = Literal["fast", "default", "thorough"]


def preset_members(
    preset: Preset, *, has_time: bool = False
) -> list[tuple[str, Estimator]]:
    """Return the members that ``estimators=None`` stands for."""
    from quantile_ensemble.models import _boosting, _forests, _gaussian_process, _nets
    from quantile_ensemble.models._lasso import LassoQuantileRegressor

    gaussian = _gaussian_process.GaussianProcessQuantileRegressor
    # Fully grown up to 20,000 rows, for the detail that the others smooth over.
    trees = _forests.ExtraTreesQuantileRegressor(
        min_samples_split=1e-4, min_samples_leaf=1e-5, max_features=1000
    )
    relative = _relative_members(preset) if has_time else []
    if preset == "fast":
        return [
            ("dqr", _nets.DeepQuantileRegressor(learning_rate=0.025, max_steps=550)),
            ("extra_trees", trees.set_params(n_estimators=30)),
            (
                "lightgbm",
                _boosting.LGBMQuantileRegressor(n_estimators=200, learning_rate=0.15),
            ),
            *relative,
        ]
    long: dict[str, Any] = {"n_layers": 3, "learning_rate": 0.025, "weight_decay": 0.1}
    forest = _forests.RandomForestQuantileRegressor(n_estimators=20, max_features=0.34)
    members = {
        "cgn": _nets.ConditionalGaussianRegressor(unskew=True, max_steps=300),
        "sqr": _nets.SimultaneousQuantileRegressor(**long),
        "dqr": _nets.DeepQuantileRegressor(width=80, **long),
        "random_forest": forest,
        "extra_trees": trees,
        "lightgbm": _boosting.LGBMQuantileRegressor(),
        "gp": gaussian(n_neighbors=24),
        "lasso": LassoQuantileRegressor(unskew=False),
    }
    if preset == "thorough":
        longer: dict[str, Any] = long | {
            "learning_rate": 0.02,
            "max_steps": 3200,
            "patience": 500,
        }
        forest.set_params(n_estimators="auto", max_features="auto")
        members |= {
            "cgn": _nets.ConditionalGaussianRegressor(unskew=True),
            "sqr": _nets.SimultaneousQuantileRegressor(width=96, **longer),
            "dqr": _nets.DeepQuantileRegressor(width=128, **longer),
            "gp": gaussian(max_steps=60),
            "plain_gp": gaussian(unskew=False),
        }
    elif not has_time:
        # These three add the least to the others, so they are brief.
        members["cgn"].set_params(max_steps=150)
        members["dqr"].set_params(n_layers=2, width=48, max_steps=200)
        forest.set_params(n_estimators=8)
    else:
        # Each forward fold is a fit of its own, and these three added the least.
        del members["sqr"], members["random_forest"], members["gp"]
    return [*members.items(), *relative]


def _relative_members(preset: Preset) -> list[tuple[str, Estimator]]:
    """Return those of the second view, whose many noisy pairs need smooth models."""
    from quantile_ensemble.models import _boosting, _forests, _nets
    from quantile_ensemble.models._lasso import LassoQuantileRegressor

    trees = _forests.ExtraTreesQuantileRegressor(
        n_estimators=30, min_samples_leaf=10, max_features=0.34
    )
    members = {
        "dqr": _nets.DeepQuantileRegressor(n_bins=1, whiten=False, max_steps=600),
        "lightgbm": _boosting.LGBMQuantileRegressor(
            unskew=False, n_estimators=100, colsample_bytree=0.5
        ),
        "extra_trees": trees,
        "lasso": LassoQuantileRegressor(unskew=False),
    }
    if preset == "fast":
        del members["extra_trees"], members["dqr"]
    return [(name + SUFFIX, member) for name, member in members.items()]


def preset_aggregator(preset: Preset, *, has_time: bool = False) -> Estimator:
    """Return the aggregator that ``aggregator=None`` stands for."""
    from quantile_ensemble.aggregators import _learned

    if has_time:  # Larger steps learn the luck of the few forward folds.
        return _learned.DeepQuantileAggregator(learning_rate=0.0015)
    if preset == "fast":
        return _learned.DeepQuantileAggregator(max_steps=150, n_copies=1)
    return _learned.DeepQuantileAggregator()


def combiner_aggregator(*, has_series: bool) -> Estimator:
    """Return the aggregator that a combiner's ``aggregator=None`` stands for."""
    from quantile_ensemble.aggregators import _learned

    if has_series:  # Five copies, two of which keep global weights, and small steps.
        return _learned.DeepQuantileAggregator(learning_rate=0.004, n_copies=5)
    return _learned.DeepQuantileAggregator()
