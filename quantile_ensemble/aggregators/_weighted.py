"""How softmax weights are learned on the pinball loss."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, cast

import numpy as np
from torch import nn

from quantile_ensemble._estimator.parameters import (
    Auto,
    NonNegative,
    Positive,
    resolve_auto,
)
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import check_rows
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate, median_index
from quantile_ensemble._maths.recalibration import widened_levels
from quantile_ensemble._maths.sampling import sample_rows
from quantile_ensemble._preprocessing.outliers import (
    RobustScale,
    clip_extreme_forecasts,
    drop_rounding_noise,
)
from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._typing import FloatArray, Rows, Split, Table
from quantile_ensemble.aggregators import _missing
from quantile_ensemble.aggregators._base import MAX_IN_SAMPLE_ROWS, Aggregator
from quantile_ensemble.aggregators._gate import GateEncoder
from quantile_ensemble.models._net_parameters import (
    LayerParameters,
    NonCrossingParameters,
    TrainingParameters,
    make_isotonic,
)
from quantile_ensemble.nn._building import check_training, make_loss, make_mlp
from quantile_ensemble.nn._layers import select_copies
from quantile_ensemble.nn._net import Forecaster
from quantile_ensemble.nn._runtime import evaluate
from quantile_ensemble.nn._trainer import Task, Trainer
from quantile_ensemble.nn._weighting import DenseWeighting, SeparableWeighting

_MAX_PARAMETERS = 200_000_000
# In standard units, how far beyond all the forecasts a target is clipped.
_FAR = 100.0
# Of every five copies of a gate, this many keep global weights. On tables of up to 600
# rows, that stopped local weights from overfitting.
_GLOBAL_COPIES_IN_FIVE = 2
# Each of a few blocks of rows is held out in turn. A long training would learn their
# luck.
_FOR_FEW_BLOCKS = {"n_copies": 5, "validation_fraction": 0.2, "max_steps": 60}
# The starting weights are in proportion to one of these powers of 1 / loss.
_POWERS = (0, 1, 2, 4, 8, 16)
# Training makes up for this much, and flatter weights overfit less.
_TOLERANCE = 1.03
_MIN_LOGIT = -18.0
_MAX_START_ROWS = 5000


def _automatic_settings(n_rows: int) -> dict[str, Any]:
    """Return what "auto" stands for. These were tuned on the UCI and noisy tables."""
    return {
        # Five copies validate every row, and a small table has none to spare.
        "n_copies": 5 if n_rows <= 600 else 4 if n_rows <= 3000 else 1,
        "batch_size": int(np.clip(2 * np.sqrt(n_rows), 32, 128)),
        "max_steps": int(np.clip(3.5 * np.sqrt(n_rows), 100, 1000)),
        "margin": 0.01,
        "validation_fraction": float(np.clip(1000 / n_rows, 0.05, 0.2)),
    }


@dataclass(eq=False, repr=False, kw_only=True)
class LearnedAggregator(TrainingParameters, NonCrossingParameters, Aggregator):
    """Train a weighting module on forecasts that are centred row by row."""

    granularity = "fine"
    initial_weights: Literal["losses", "equal"] = "losses"

    # The level at which each is read, if the weights alone cover too little.
    _widened_ = None

    def _traits(self) -> Traits:
        return replace(super()._traits(), wants_self_check=True)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_training(self)

    def _check_model_count(self, n_models: int) -> None:
        size = (
            self._n_logits(n_models, len(self._levels_to_fit()))
            * self._parameters_per_logit()
        )
        size *= resolve_auto(self, **_automatic_settings(1)).n_copies
        if size > _MAX_PARAMETERS:
            raise ValueError(
                f"These weights need {size:,} parameters, and the limit is "
                f"{_MAX_PARAMETERS:,}. Use fewer quantiles or copies, a coarser "
                "granularity, or head='separable'."
            )

    def _n_logits(self, n_models: int, n_levels: int) -> int:
        return n_models * n_levels ** ["coarse", "medium", "fine"].index(
            self.granularity
        )

    def _parameters_per_logit(self) -> int:
        return 1

    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts:
        seen = cast(Forecasts, super()._fit(data, request, rng))
        # Fine weights recalibrate, but cannot reach past the models' outermost levels.
        # Forecasts that come encoded are an ensemble's, which has a stage for that.
        is_alone = request.is_hard_to_check or not data.X.is_encoded
        if self.granularity == "fine" and is_alone:
            rows = data.thinned(MAX_IN_SAMPLE_ROWS)
            self._widened_ = widened_levels(seen, rows.clusters)
        return seen._replace(q=self._widen(seen.q))

    def _widen(self, q: FloatArray) -> FloatArray:
        wider = self._widened_
        return q if wider is None else interpolate(q, self.quantiles_, wider)

    def _fit_forecasts(
        self,
        forecasts: FloatArray,
        data: Data,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> Forecasts:
        self._scale_ = RobustScale(data.y)
        scaled = self._scaled(forecasts)
        self._gate_, x = self._fit_gate(scaled, data, request, rng)
        inputs, centre = self._centred(scaled, x, forecasts)
        y = drop_rounding_noise(self._scale_.apply(data.y) - centre)
        # Past all the forecasts, a target pulls no harder for being farther.
        y = y.clip(scaled.min(axis=(1, 2)) - _FAR, scaled.max(axis=(1, 2)) + _FAR)
        weight = data.weight * self._emphasis(inputs["forecasts"])
        start = np.zeros(forecasts.shape[1])
        if self.initial_weights == "losses":
            start = _logits_from_losses(
                inputs["forecasts"],
                y,
                self.quantiles_,
                weight,
                is_brief=request.has_few_blocks,
            )
        medians = inputs["forecasts"][:, :, median_index(self.quantiles_)]
        residuals = y - np.average(medians, 1, np.exp(start))
        if request.unlabeled is not None:
            more, _ = self._inputs(*self._unstack(check_rows(self, request.unlabeled)))
            inputs = _concatenate(inputs, more)
        automatic = _automatic_settings(len(data))
        trainer = Trainer(
            self, automatic | _FOR_FEW_BLOCKS if request.has_few_blocks else automatic
        )
        settings, splits = trainer.settings, trainer.draw_splits(data, request, rng)

        def build() -> tuple[nn.Module, nn.Module]:
            module = self._build(settings.n_copies, start, x.shape[1], rng)
            return module, make_loss(settings, self.quantiles_, residuals, data.weight)

        forecast = partial(self._forecast_rows, inputs, centre)
        task = Task(
            build,
            inputs,
            replace(data, y=y, sample_weight=weight),
            splits,
            data.y,
            forecast,
        )
        self.module_, self.history_, self.validation_losses_, self.device_ = (
            trainer.fit(task, rng)
        )
        return self._forecast_held_out(forecast, data, splits)

    def _forecast_held_out(
        self, forecast: Forecaster, data: Data, splits: list[Split]
    ) -> Forecasts:
        """Forecast each row by a copy that did not train on it, or else by all."""
        rows, weight = data.thinning(MAX_IN_SAMPLE_ROWS)
        q, is_left = (
            np.empty((len(data), len(self.quantiles_))),
            np.zeros(len(data), bool),
        )
        is_left[rows] = True
        for k, (_, test) in enumerate(splits):
            if len(part := test[is_left[test]]):
                q[part] = forecast(select_copies(self.module_, slice(k, k + 1)), part)
                is_left[part] = False
        if is_left.any():
            q[is_left] = forecast(self.module_, np.flatnonzero(is_left))
        few = Data(None, data.y[rows], weight)
        return Forecasts(few.y, q[rows], self.quantiles_, few.weight, rows)

    def _forecast_rows(
        self,
        inputs: dict[str, FloatArray],
        centre: FloatArray,
        module: nn.Module,
        rows: Rows,
    ) -> FloatArray:
        chosen = {name: values[rows] for name, values in inputs.items()}
        return self._run(module, chosen, centre[rows])

    def _emphasis(self, forecasts: FloatArray) -> FloatArray:
        """Return a factor on each row's weight in the loss."""
        return np.ones(len(forecasts))

    def _fit_gate(
        self,
        forecasts: FloatArray,
        data: Data,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> tuple[GateEncoder | None, FloatArray]:
        return None, np.empty((len(forecasts), 0))

    @abstractmethod
    def _build(
        self, n_copies: int, start: FloatArray, n_inputs: int, rng: np.random.Generator
    ) -> nn.Module:
        """Return the untrained module, given the models' starting logits."""

    def _inputs(
        self, forecasts: FloatArray, features: Table
    ) -> tuple[dict[str, FloatArray], FloatArray]:
        """Return the module's inputs, and the centre that was taken off each row."""
        scaled = self._scaled(forecasts)
        x = (
            np.empty((len(scaled), 0))
            if self._gate_ is None
            else self._gate_.transform(scaled, features)
        )
        return self._centred(scaled, x, forecasts)

    def _scaled(self, forecasts: FloatArray) -> FloatArray:
        scaled = self._scale_.apply(_missing.filled(forecasts))
        return clip_extreme_forecasts(scaled, self._scale_.limit)

    def _centred(
        self, scaled: FloatArray, x: FloatArray, forecasts: FloatArray
    ) -> tuple[dict[str, FloatArray], FloatArray]:
        # The weights sum to one, so this changes nothing but float32's precision.
        centre = np.median(scaled[:, :, median_index(self.quantiles_)], axis=1)
        scaled -= centre[:, None, None]
        inputs, present = {"forecasts": scaled, "x": x}, _missing.is_present(forecasts)
        return inputs if present.all() else inputs | {"present": 1.0 * present}, centre

    def _aggregate(self, forecasts: FloatArray, features: Table) -> FloatArray:
        return self._widen(self._run(self.module_, *self._inputs(forecasts, features)))

    def _run(
        self, module: nn.Module, inputs: dict[str, FloatArray], centre: FloatArray
    ) -> FloatArray:
        _, n_models, n_levels = inputs["forecasts"].shape
        row_size = n_models * n_levels
        if self._parameters_per_logit() > 1:
            row_size = max(row_size, self._n_logits(n_models, n_levels))
        q = evaluate(module, inputs, row_size)
        q = make_isotonic(self.isotonic, q, self.quantiles_)
        return self._scale_.invert(q + centre[:, None])

    def _evaluate_weights(self, forecasts: FloatArray, features: Table) -> FloatArray:
        inputs, _ = self._inputs(forecasts, features)
        return evaluate(
            self.module_, inputs, self._n_logits(*forecasts.shape[1:]), "weights"
        )


@dataclass(eq=False, repr=False, kw_only=True)
class GatedAggregator(LayerParameters, LearnedAggregator):
    """Weights that an MLP, the gate, computes for each row."""

    head: Literal["separable", "dense"] = "separable"
    balance_rows: bool = True
    margin: NonNegative | Auto = "auto"
    learning_rate: Positive = 0.011

    def predict_weights(self, X: Table) -> FloatArray:
        """Return each row's weights, which are non-negative and sum to one.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The forecasts, then the features.

        Returns
        -------
        ndarray of shape (n, p), (n, p, m) or (n, p, m_in, m_out)
            Coarse, medium or fine weights of the p models at the m levels.
        """
        X = check_rows(self, X)
        return self._evaluate_weights(*self._unstack(X))

    def _emphasis(self, forecasts: FloatArray) -> FloatArray:
        if not self.balance_rows:
            return super()._emphasis(forecasts)
        # A factor that depends on x alone leaves the best local weights as they are.
        width = np.median(forecasts.std(axis=2), axis=1)
        return 1 / (width + 0.3 * width.mean() + 1e-6)

    def _is_separable(self) -> bool:
        return self.granularity == "fine" and self.head == "separable"

    def _parameters_per_logit(self) -> int:
        return 1 if self._is_separable() else self.width + 2

    def _fit_gate(
        self,
        forecasts: FloatArray,
        data: Data,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> tuple[GateEncoder, FloatArray]:
        gate = GateEncoder(request.leaders)
        return gate, gate.fit_transform(forecasts, data, rng)

    def _build(
        self, n_copies: int, start: FloatArray, n_inputs: int, rng: np.random.Generator
    ) -> nn.Module:
        gate = make_mlp(self, n_copies, n_inputs, draw_seed(rng))
        # This shrinks toward global weights. The local logits start at zero as well, so
        # no gradient ever reaches such a copy's gate.
        gate.zero_copies(_GLOBAL_COPIES_IN_FIVE * (gate.n_copies // 5))
        if self._is_separable():
            return SeparableWeighting(gate, start, self.quantiles_)
        return DenseWeighting(
            gate.n_copies, gate, self.granularity, start, self.quantiles_
        )


def _concatenate(*parts: dict[str, FloatArray]) -> dict[str, FloatArray]:
    """Join a module's inputs, of which only some may mark missing forecasts."""
    if any("present" in part for part in parts):
        for part in parts:
            part.setdefault("present", np.ones(part["forecasts"].shape[:2]))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _logits_from_losses(
    forecasts: FloatArray,
    y: FloatArray,
    levels: FloatArray,
    weight: FloatArray,
    *,
    is_brief: bool,
) -> FloatArray:
    """Return the logarithms of weights in proportion to a power of 1 / loss.

    From equal weights, a short training cannot mute a model whose errors are a thousand
    times another's. The power is the lowest whose mixture is nearly as good as any
    power's, so models that are about equally good get equal weights. Before a training
    that ``is_brief``, it is simply the best.
    """
    rows, new_weight = sample_rows(_MAX_START_ROWS, len(y), weight)

    def loss(q: FloatArray) -> float:
        return Forecasts(y[rows], q, levels, new_weight).loss() + 1e-300

    by_model = forecasts[rows].swapaxes(0, 1)
    logs = np.log([loss(q) for q in by_model])
    logits = np.maximum(np.outer(_POWERS, logs.min() - logs), _MIN_LOGIT)
    losses = np.array([loss(np.average(by_model, 0, np.exp(row))) for row in logits])
    return logits[np.argmax(losses <= (1 if is_brief else _TOLERANCE) * losses.min())]
