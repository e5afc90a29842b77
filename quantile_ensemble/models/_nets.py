"""The three neural base models."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri
from torch import nn

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Auto, Count, NonNegative
from quantile_ensemble._maths.levels import (
    empirical_quantiles,
    extend,
    interpolate,
    is_among,
    span,
)
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.models._base import HeldOut, StandardizedRegressor
from quantile_ensemble.models._embedding import Embedding
from quantile_ensemble.models._target import Targets
from quantile_ensemble.models._trained import LayersMixin, NonCrossingMixin
from quantile_ensemble.nn._layers import MLP, select_copies
from quantile_ensemble.nn._losses import GaussianLoss, SampledPinballLoss
from quantile_ensemble.nn._networks import (
    GaussianNetwork,
    QuantileNetwork,
    SimultaneousNetwork,
)
from quantile_ensemble.nn._training import evaluate

# Rare segments count as this share of the rows, or the noise of the rest drowns them.
_SEGMENT_SHARE = 0.1
_N_ANCHORS = 17


@dataclass(eq=False, repr=False, kw_only=True)
class NetRegressor(LayersMixin, StandardizedRegressor):
    """An MLP on the embedded table, with a head and a loss of the subclass's own."""

    n_bins: Count = 12
    whiten: bool = True

    _cost = 2

    def _shares_folds(self, n_folds: int) -> bool:
        fits_folds = self.n_copies == "auto" or self.n_copies % n_folds == 0
        return fits_folds and self.validation_fraction == "auto"

    def _fit_standardized(
        self, data: Data, targets: Targets, rng: np.random.Generator
    ) -> HeldOut | None:
        self._embedding_ = Embedding(data.X, data.y, self.n_bins, self.whiten)
        features = data.X
        if data.unlabeled is not None:
            features = np.vstack([features, self._encoder_.transform(data.unlabeled)])
        x = self._embedding_.transform(features)
        mlp = self._make_mlp(
            self._settings(len(data), data.folds).n_copies, x.shape[1], rng
        )
        module, criterion = self._build(mlp, replace(data, y=targets.tame))
        # A factor that depends on x alone leaves the best quantiles as they are.
        emphasis = max(_SEGMENT_SHARE / max(targets.in_segment.mean(), 0.005), 1)
        weight = data.weight * np.where(targets.in_segment, emphasis, 1)
        weighted = replace(data, sample_weight=weight)
        held_out = self._train(module, criterion, {"x": x}, weighted, rng)
        return self._forecast_held_out(x, held_out[: len(data.folds or held_out)])

    def _forecast_held_out(self, x: FloatArray, parts: list[Rows]) -> HeldOut | None:
        """Forecast each part by the copies that it was held out from."""
        if not len(rows := np.concatenate(parts)):
            return None
        levels = extend(self.quantiles_) if self._knows_any_level else self.quantiles_
        modules = (
            select_copies(self.module_, slice(k, None, len(parts)))
            for k in range(len(parts))
        )
        q = np.vstack(
            [
                self._run(m, x[own], levels)
                for m, own in zip(modules, parts, strict=True)
            ]
        )
        order = np.argsort(rows)
        return HeldOut(rows[order], q[order], levels)

    def _predict_standardized(
        self, features: FloatArray, levels: FloatArray
    ) -> FloatArray:
        return self._run(self.module_, self._embedding_.transform(features), levels)

    @abstractmethod
    def _run(self, module: nn.Module, x: FloatArray, levels: FloatArray) -> FloatArray:
        """Return non-decreasing quantiles of embedded rows."""

    @abstractmethod
    def _build(self, mlp: MLP, data: Data) -> tuple[nn.Module, nn.Module]:
        """Return the module and its criterion."""


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class ConditionalGaussianRegressor(NetRegressor):
    """A net that predicts a normal distribution's mean and spread (CGN).

    It is trained on the Gaussian log-likelihood, without wild targets: those far
    beyond the reach of similar rows.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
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

    _knows_any_level = True

    def _fit_standardized(
        self, data: Data, targets: Targets, rng: np.random.Generator
    ) -> HeldOut | None:
        # Even cut off, one wild target would decide when to stop.
        weight = data.weight * (targets.tame == data.y)
        return super()._fit_standardized(
            replace(data, y=targets.tame, sample_weight=weight), targets, rng
        )

    def _build(self, mlp: MLP, data: Data) -> tuple[nn.Module, nn.Module]:
        return GaussianNetwork(mlp), GaussianLoss()

    def _run(self, module: nn.Module, x: FloatArray, levels: FloatArray) -> FloatArray:
        mean, log_std = evaluate(module, {"x": x}, self.width).T
        return mean[:, None] + np.outer(np.exp(log_std), ndtri(levels))


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class SimultaneousQuantileRegressor(NetRegressor):
    """A net that takes the level as an input (SQR).

    It is trained on the pinball loss, at levels drawn anew for each row and step. It is
    evaluated at up to 17 levels, and interpolated.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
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

    _knows_any_level = True

    def _build(self, mlp: MLP, data: Data) -> tuple[nn.Module, nn.Module]:
        # The net is smooth in the level, and each level costs as much as a row.
        self._anchors_ = span(self.quantiles_, _N_ANCHORS)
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
class DeepQuantileRegressor(NonCrossingMixin, NetRegressor):
    """A net with one output for each level (DQR).

    It is trained on the pinball loss plus the crossing penalty. The residuals behind
    an adaptive margin are those of the target around its median.

    Parameters
    ----------
    %(quantiles)s
    %(bounds)s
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

    _cost = 5

    def _build(self, mlp: MLP, data: Data) -> tuple[nn.Module, nn.Module]:
        marginal = empirical_quantiles(data.y, self.quantiles_, data.weight)
        return QuantileNetwork(mlp, marginal), self._make_loss(data.y, data.weight)

    def _run(self, module: nn.Module, x: FloatArray, levels: FloatArray) -> FloatArray:
        return self._make_isotonic(evaluate(module, {"x": x}, len(levels) + self.width))
