"""The three neural base models."""

from abc import abstractmethod
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtri
from torch import nn

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Auto, Count, NonNegative
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import check_rows
from quantile_ensemble._estimator.traits import ANY_FOLD_COUNT, Traits
from quantile_ensemble._maths.levels import (
    add_levels,
    empirical_quantiles,
    interpolate,
    is_among,
    subsample_levels,
)
from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._preprocessing.embedding import Embedding
from quantile_ensemble._preprocessing.features import Features
from quantile_ensemble._preprocessing.target import Targets
from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Rows, Split
from quantile_ensemble.models._base import (
    N_FOLDS,
    StandardForecasts,
    StandardizedRegressor,
)
from quantile_ensemble.models._net_parameters import (
    LayerParameters,
    NonCrossingParameters,
    TrainingParameters,
    make_isotonic,
)
from quantile_ensemble.nn._building import check_training, make_loss, make_mlp
from quantile_ensemble.nn._layers import MLP, select_copies
from quantile_ensemble.nn._losses import GaussianLoss, SampledPinballLoss
from quantile_ensemble.nn._networks import (
    GaussianNetwork,
    QuantileNetwork,
    SimultaneousNetwork,
)
from quantile_ensemble.nn._runtime import evaluate
from quantile_ensemble.nn._trainer import Task, Trainer

# Rare segments count as this share of the rows, or the noise of the rest drowns them.
_SEGMENT_SHARE = 0.1
_N_ANCHORS = 11
# The folds hold out every row, but this many are enough to tell when to stop.
_VALIDATION_ROWS = 5000


def _automatic_settings(
    n_rows: int, request: FitRequest, length: float
) -> dict[str, Any]:
    """Return what "auto" stands for. These were tuned on ScoringBench's fold 0."""
    settings = {
        "margin": 0.01,
        "n_copies": int(np.clip(3000 // n_rows, 1, 3)),
        "batch_size": int(np.clip(2 * np.sqrt(n_rows), 32, 256)),
        "max_steps": int(np.clip(10 * np.sqrt(n_rows), 300, 5000)),
        "validation_fraction": float(
            np.clip(300 / n_rows, min(0.05, 5000 / n_rows), 0.2)
        ),
    }
    if request.is_draft:
        steps = int(np.clip(4 * np.sqrt(n_rows), 200, 2000))
        return settings | {"n_copies": 1, "max_steps": steps}
    if not (request.folds or request.has_few_blocks):
        return settings
    n_folds = len(request.folds) if request.folds else N_FOLDS
    # One fit stands for all the folds, and their mean allows noisier steps. The
    # length is what the default stack can afford, tuned on ScoringBench's fold 0.
    return settings | {
        "n_copies": n_folds,
        "validation_fraction": 1 / n_folds,
        "batch_size": int(np.clip(1.35 * np.sqrt(n_rows), 42, 320)),
        "max_steps": int(length * min(525 + 4.2 * np.sqrt(n_rows), 4000)),
    }


def _with_few_test_rows(splits: list[Split]) -> list[Split]:
    size = _VALIDATION_ROWS // len(splits)
    return [(train, some_of(test, size)) for train, test in splits]


@dataclass(eq=False, repr=False, kw_only=True)
class NetRegressor(TrainingParameters, LayerParameters, StandardizedRegressor):
    """An MLP on the embedded table. A subclass supplies the head and the loss."""

    n_bins: Count = 12
    whiten: bool = True

    _relative_length: ClassVar[float] = 1.0  # Of the training in a stack.

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_training(self)

    def _traits(self) -> Traits:
        # Each copy trains without one fold, which is also its validation set.
        counts: Container[int] = ANY_FOLD_COUNT
        if self.validation_fraction != "auto":
            counts = ()
        elif self.n_copies != "auto":
            counts = [k for k in range(2, self.n_copies + 1) if self.n_copies % k == 0]
        return Traits(relative_cost=2, turn=6, fold_counts=counts, exact_levels=True)

    def _fit_standardized(
        self,
        data: Data,
        features: Features,
        targets: Targets,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> StandardForecasts | None:
        self._embedding_ = Embedding(data.X, data.y, self.n_bins, self.whiten)
        automatic = _automatic_settings(len(data), request, self._relative_length)
        trainer = Trainer(self, automatic)
        seed, splits = draw_seed(rng), trainer.draw_splits(data, request, rng)
        x, rows, splits = features.map(self._embedding_.transform).joined(splits)
        if request.unlabeled is not None:
            more = self._encoder_.transform(check_rows(self, request.unlabeled))
            x = np.vstack([x, self._embedding_.transform(more)])

        def build() -> tuple[nn.Module, nn.Module]:
            mlp = make_mlp(self, trainer.settings.n_copies, x.shape[1], seed)
            return self._build(mlp, replace(data, y=targets.clipped), trainer.settings)

        # A factor that depends on x alone leaves the best quantiles as they are.
        emphasis = max(_SEGMENT_SHARE / max(targets.in_segment.mean(), 0.005), 1)
        weight = data.weight * np.where(targets.in_segment, emphasis, 1)
        task = Task(
            build,
            {"x": x},
            Data(x, data.y[rows], weight[rows]),
            _with_few_test_rows(splits) if request.folds else splits,
            targets.original[rows],
            partial(self._forecast_rows, x),
        )
        self.module_, self.history_, self.validation_losses_, self.device_ = (
            trainer.fit(task, rng)
        )
        parts = [test for _, test in splits[: len(request.folds or splits)]]
        return self._forecast_held_out(x, rows, parts)

    def _forecast_rows(
        self, x: FloatArray, module: nn.Module, rows: Rows
    ) -> FloatArray:
        return self._target_.invert(self._run(module, x[rows], self.quantiles_))

    def _forecast_held_out(
        self, x: FloatArray, rows: Rows, parts: list[Rows]
    ) -> StandardForecasts | None:
        """Forecast each part by the copies that it was held out from."""
        if not len(rows := rows[np.concatenate(parts)]):
            return None
        is_exact = self._traits().exact_levels
        levels = add_levels(self.quantiles_) if is_exact else self.quantiles_
        modules = (
            select_copies(self.module_, slice(k, None, len(parts)))
            for k in range(len(parts))
        )
        q = np.vstack(
            [
                self._run(m, x[part], levels)
                for m, part in zip(modules, parts, strict=True)
            ]
        )
        order = np.argsort(rows)
        return StandardForecasts(rows[order], q[order], levels)

    def _predict_standardized(
        self, features: FloatArray, levels: FloatArray
    ) -> FloatArray:
        return self._run(self.module_, self._embedding_.transform(features), levels)

    @abstractmethod
    def _run(self, module: nn.Module, x: FloatArray, levels: FloatArray) -> FloatArray:
        """Return non-decreasing quantiles of embedded rows."""

    @abstractmethod
    def _build(
        self, mlp: MLP, data: Data, settings: Any
    ) -> tuple[nn.Module, nn.Module]:
        """Return the module and its criterion."""


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class ConditionalGaussianRegressor(NetRegressor):
    """A net that predicts a normal distribution's mean and spread (CGN).

    It is trained on the Gaussian log-likelihood, without the outliers: targets that
    lie far from those of similar rows.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(unskew)s
    %(embedding)s
    %(layers)s
    %(training)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    %(trained)s

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> ConditionalGaussianRegressor().fit(X, y).predict_interval(X[:3]).shape
    (3, 2)
    """

    unskew: bool = False

    def _fit_standardized(
        self,
        data: Data,
        features: Features,
        targets: Targets,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> StandardForecasts | None:
        # Even clipped, one outlier would decide when to stop.
        weight = data.weight * (targets.clipped == data.y)
        return super()._fit_standardized(
            replace(data, y=targets.clipped, sample_weight=weight),
            features,
            targets,
            request,
            rng,
        )

    def _build(
        self, mlp: MLP, data: Data, settings: Any
    ) -> tuple[nn.Module, nn.Module]:
        return GaussianNetwork(mlp), GaussianLoss()

    def _run(self, module: nn.Module, x: FloatArray, levels: FloatArray) -> FloatArray:
        mean, log_std = evaluate(module, {"x": x}, self.width).T
        return mean[:, None] + np.outer(np.exp(log_std), ndtri(levels))


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class SimultaneousQuantileRegressor(NetRegressor):
    """A net that takes the level as an input (SQR).

    It is trained on the pinball loss, at levels drawn anew for each row and step. It is
    evaluated at up to 11 levels, and interpolated.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(unskew)s
    %(embedding)s
    %(layers)s
    %(training)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    %(trained)s

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> SimultaneousQuantileRegressor().fit(X, y).predict(X[:3], [0.025]).shape
    (3, 1)
    """

    # A smooth, deeper net, to complement the other two.
    n_bins: Count = 1
    n_layers: Count = 3

    _relative_length = 0.7

    def _traits(self) -> Traits:
        # It starts after the trees, since two nets at once would contend for the GIL.
        return replace(super()._traits(), relative_cost=5, turn=8)

    def _build(
        self, mlp: MLP, data: Data, settings: Any
    ) -> tuple[nn.Module, nn.Module]:
        # The net is smooth in the level, and each level costs as much as a row.
        self._anchors_ = subsample_levels(self.quantiles_, _N_ANCHORS)
        return SimultaneousNetwork(mlp), SampledPinballLoss()

    def _run(self, module: nn.Module, x: FloatArray, levels: FloatArray) -> FloatArray:
        def run(at: FloatArray) -> FloatArray:
            return evaluate(
                module,
                {"x": x},
                len(at) * self.width // 4 + self.width,
                "quantiles",
                levels=at,
            )

        # The whole grid is sorted, so that a level's value is the same in every call.
        grid, is_fitted = self.quantiles_, is_among(self.quantiles_, levels)
        fitted = interpolate(np.sort(run(self._anchors_)), self._anchors_, grid)
        q = np.empty((len(x), len(levels)))
        q[:, is_fitted] = interpolate(fitted, grid, levels[is_fitted])
        if len(others := levels[~is_fitted]):
            fences = np.pad(fitted, [(0, 0), (1, 1)], constant_values=(-np.inf, np.inf))
            gap = np.searchsorted(grid, others)
            q[:, ~is_fitted] = np.sort(
                np.clip(run(others), fences[:, gap], fences[:, gap + 1])
            )
        return q


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class DeepQuantileRegressor(NonCrossingParameters, NetRegressor):
    """A net with one output for each level (DQR).

    It is trained on the pinball loss plus the crossing penalty. The residuals behind
    an adaptive margin are those of the target around its median.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(non_crossing)s
    %(unskew)s
    %(embedding)s
    %(layers)s
    %(training)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    %(trained)s

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = DeepQuantileRegressor(isotonic="minmax", end_to_end=True)
    >>> model = model.fit(X[:400], y[:400], X_unlabeled=X[400:])
    >>> model.predict_quantiles(X[400:]).shape
    (42, 99)
    """

    margin: NonNegative | Auto = 0.001
    unskew: bool = False

    def _traits(self) -> Traits:
        return replace(super()._traits(), relative_cost=5, turn=4, exact_levels=False)

    def _build(
        self, mlp: MLP, data: Data, settings: Any
    ) -> tuple[nn.Module, nn.Module]:
        marginal = empirical_quantiles(data.y, self.quantiles_, data.weight)
        loss = make_loss(settings, self.quantiles_, data.y, data.weight)
        return QuantileNetwork(mlp, marginal), loss

    def _run(self, module: nn.Module, x: FloatArray, levels: FloatArray) -> FloatArray:
        q = evaluate(module, {"x": x}, len(levels) + self.width)
        return make_isotonic(self.isotonic, q, self.quantiles_)
