"""The estimator: it fits a teacher, learns from it, and keeps only the net."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Auto, Count, Positive
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.contract import bounds_of, fit_part
from quantile_ensemble._interop.parts import configure, ready_to_fit
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    add_levels,
    empirical_quantiles,
    interpolate,
)
from quantile_ensemble._postprocessing import Postprocessor
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._preprocessing.target import TargetTransform
from quantile_ensemble._random import draw_seed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.conformal._wrapper import Wrapper
from quantile_ensemble.distillation._constraints import (
    Inputs,
    check_constraints,
    column_signs,
    given_signs,
    monotone_shape,
)
from quantile_ensemble.distillation._lessons import PROBABILITIES, Exam, Lessons
from quantile_ensemble.distillation._saving import (
    DiscardedEstimator,
    SavedTeacher,
    optional_attribute,
)
from quantile_ensemble.forecasting._time_columns import has_time
from quantile_ensemble.models._net_parameters import (
    LayerParameters,
    TrainingParameters,
)
from quantile_ensemble.nn._saved import SavedNet

if TYPE_CHECKING:  # A fitted model loads and predicts without torch.
    from skorch.history import History

    from quantile_ensemble.nn._student import StudentNetwork
    from quantile_ensemble.nn._trainer import Trainer

_LOWER = np.r_[0.001, 0.005, 0.01, 0.02, 0.04, 0.07, np.arange(2, 10) / 20]
# The net has an output for each of these levels. The others are interpolated.
_ANCHORS = np.r_[_LOWER, 0.5, 1 - _LOWER[::-1]]
_USUAL_LEVELS = np.array([0.1, 0.5, 0.9])
# A net that is worse than either of these raises a warning.
_MAX_EXCESS_LOSS, _MIN_COVERAGE = 0.1, 0.75


def _automatic_settings(n_rows: int) -> dict[str, Any]:
    """Return what "auto" stands for. See the benchmarks for how it was tuned."""
    return {
        "n_perturbed": int(np.clip(12 * n_rows, 10_000, 100_000)),
        "n_copies": 1,
        "batch_size": int(np.clip(4 * np.sqrt(n_rows), 128, 512)),
        "max_steps": int(np.clip(60 * np.sqrt(n_rows), 2500, 10_000)),
        "validation_fraction": float(np.clip(500 / n_rows, 0.02, 0.1)),
    }


@with_shared_parameters
@dataclass(eq=False, repr=False)
class DistilledQuantileRegressor(TrainingParameters, LayerParameters, Wrapper):
    """One small net that learns from a large model, and can be monotone in columns.

    The net learns the model's distributions at the training rows and at perturbed
    ones, and then predicts alone. See :doc:`/reference/distillation`. Unlike in the
    other nets, "auto" always trains one copy, and holds out at most a tenth of the
    rows.

    Parameters
    ----------
    estimator : estimator, default=None
        The teacher, which may be a Pipeline, a search or a ``FrozenEstimator``. None
        means ``StackingQuantileRegressor()``. Its ``bounds`` and ``point`` carry over,
        and so does its ``random_state`` if this estimator has none. A frozen one is
        left out of the fitted model's pickle.
    monotonic_cst : array-like of int or dict, default=None
        1 if no quantile may fall as a numeric column rises, -1 if none may rise, and
        0 for no constraint. Give one value for each column, or a dict by name.
    quantiles : array-like of float, default=None
        The levels to fit. None means the estimator's.
    n_perturbed : int or "auto", default="auto"
        The number of perturbed rows. "auto" is 12 for each training row, and from
        10,000 to 100,000.
    n_bins : int, default=24
        The number of bins in each numeric column's piecewise-linear encoding.
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(layers)s
    %(training)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    excess_loss_ : float
        How much higher the net's pinball loss is than the teacher's, if the teacher is
        right: 0.02 means 2%%. It is measured on perturbed rows that the net did not
        train on, and ``fit`` warns if it is above 0.1.
    coverage_ : float
        The teacher's probability inside the net's 80%% interval, on the same rows.
    %(trained)s

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from quantile_ensemble import LassoQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = DistilledQuantileRegressor(LassoQuantileRegressor(), {"bmi": 1})
    >>> model = model.set_params(n_perturbed=1000, max_steps=60).fit(X, y)  # For speed.
    >>> model.predict_interval(X[:3]).shape
    (3, 2)
    """

    monotonic_cst: Any = None
    _: KW_ONLY
    n_perturbed: Count | Auto = "auto"
    n_bins: Count = 24
    n_layers: Count = 3
    learning_rate: Positive = 0.02

    @cached_property
    def module_(self) -> "StudentNetwork":
        """The trained copies, on the CPU."""
        with optional_attribute("module_"):
            from quantile_ensemble.nn._student import StudentNetwork

        return StudentNetwork.around(self._net_)

    @cached_property
    def history_(self) -> "History":
        """The losses, the learning rate and what callbacks recorded, by epoch."""
        with optional_attribute("history_"):
            from skorch.history import History

        return History(self._epochs_)

    def _check_parameters(self) -> None:
        from quantile_ensemble.nn._building import check_training

        if isinstance(self.estimator, DiscardedEstimator):
            self.estimator.fit()
        super()._check_parameters()
        check_training(self)
        check_constraints(self.monotonic_cst)
        if has_time(self._configured()):
            raise ValueError(
                "A model with time= cannot be distilled: the net would not continue "
                "its trend or widen with the distance ahead, so its intervals would be "
                "too narrow. For a smaller model, use the stack with preset='fast'."
            )

    def _traits(self) -> Traits:
        # Not the teacher's, since the net reads the columns whatever that does.
        is_monotone = any(given_signs(self.monotonic_cst))
        return Traits(prefers_threads=False, is_monotone=is_monotone)

    def _fit(self, data: Data, request: FitRequest, rng: np.random.Generator) -> None:
        from quantile_ensemble.nn._trainer import Trainer

        signs = column_signs(self.monotonic_cst, self.schema_)
        teacher = self._fit_teacher(data, request, rng)
        trainer = Trainer(self, _automatic_settings(len(data)))
        marginal = self._fit_encodings(data, signs, rng)
        lessons = Lessons.of(teacher, data, self._encoder_, trainer.settings, rng)
        self._train(trainer, lessons, marginal, rng)
        self._learn_shape(data, lessons.exam, bounds_of(teacher), rng)
        self._measure_loss(lessons.exam)

    def _fit_teacher(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Estimator:
        teacher = self._configured()
        if len(self.quantiles_) == 1:  # The net learns from whole distributions.
            teacher = configure(teacher, add_levels(_USUAL_LEVELS, self.quantiles_))
        teacher = ready_to_fit(teacher, rng, n_jobs=1)
        return fit_part(teacher, data, request.for_part()).model

    def _fit_encodings(
        self, data: Data, signs: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        """Learn the net's inputs and units, and return the marginal quantiles."""
        self._encoder_, self._target_ = TableEncoder(), TargetTransform()
        encoded = replace(data, X=self._encoder_.fit_transform(data, rng))
        y = self._target_.fit_transform(encoded, unskew=False, rng=rng).clipped
        # The net sees each category's final mean, as the teacher does when it predicts.
        features, outputs = self._encoder_.transform(data.X), self._encoder_.outputs()
        self._inputs_ = Inputs(features, y, outputs, signs, self.n_bins)
        return empirical_quantiles(y, _ANCHORS, data.weight)

    def _train(
        self,
        trainer: "Trainer",
        lessons: Lessons,
        marginal: FloatArray,
        rng: np.random.Generator,
    ) -> None:
        from quantile_ensemble.nn._building import make_mlp
        from quantile_ensemble.nn._student import ExpectedPinballLoss, StudentNetwork
        from quantile_ensemble.nn._trainer import Task

        inputs, seed = self._inputs_.transform(lessons.features), draw_seed(rng)
        n_copies = trainer.settings.n_copies

        def build() -> tuple[StudentNetwork, ExpectedPinballLoss]:
            mlp = make_mlp(self, n_copies, inputs["x"].shape[1], seed)
            n_rising = inputs["rising"].shape[1] if "rising" in inputs else 0
            module = StudentNetwork(mlp, marginal, n_rising)
            return module, ExpectedPinballLoss(_ANCHORS, PROBABILITIES)

        forecast = partial(self._forecast_rows, lessons.features)
        data = Data(inputs["x"], self._target_.apply(lessons.q), lessons.weight)
        task = Task(
            build, inputs, data, [lessons.split] * n_copies, lessons.y, forecast
        )
        module, history, self.validation_losses_, self.device_ = trainer.fit(task, rng)
        self._net_, self._epochs_ = cast(StudentNetwork, module).saved(), list(history)

    def _forecast_rows(
        self, features: FloatArray, module: Any, rows: Rows
    ) -> FloatArray:
        return self._run(module.saved(), features[rows], self.quantiles_)

    def _learn_shape(
        self,
        data: Data,
        exam: Exam,
        bounds: tuple[float, float],
        rng: np.random.Generator,
    ) -> None:
        """Learn the point masses and the tails, from targets that the teacher drew.

        The real targets would understate the errors, as the teacher has seen them all.
        """
        # Any level beyond the net's outputs comes from the tails, even a fitted one.
        levels = add_levels(
            _ANCHORS, np.unique(self.quantiles_.clip(*_ANCHORS[[0, -1]]))
        )
        q = self._predict_levels(exam.X, levels).clip(*bounds)
        seen = exam.beside_draws(q, levels, rng)
        self._postprocessor_ = Postprocessor.fit(
            data, levels, self.bounds, self._traits(), seen, None
        ).within(bounds)
        if self._inputs_.rising is not None:
            shape = monotone_shape(
                self._postprocessor_.shape,
                self.predict_distribution(exam.X),
                exam.weight,
            )
            self._postprocessor_ = replace(self._postprocessor_, shape=shape)

    def _fit_postprocessor(
        self, data: Data, held_out: Forecasts | None, traits: Traits
    ) -> Postprocessor:
        return self._postprocessor_  # The fit needed it, to measure its loss.

    def _measure_loss(self, exam: Exam) -> None:
        levels = self.quantiles_[:: len(self.quantiles_) // 200 + 1]
        q = self.predict_quantiles(exam.X, levels)
        self.excess_loss_ = exam.excess_loss(q, levels)
        self.coverage_ = exam.coverage(self.predict_interval(exam.X, 0.8))
        if self.excess_loss_ > _MAX_EXCESS_LOSS or self.coverage_ < _MIN_COVERAGE:
            advice = (
                "An estimator that memorizes its rows inflates this, so score both on "
                "new rows. Raise max_steps or width, or deploy the estimator itself."
            )
            if self._inputs_.rising is not None:
                advice += " Check that the data agree with monotonic_cst."
            warn_user(
                "The distilled net falls short of its estimator: by that model's "
                f"forecasts, its loss is about {self.excess_loss_:.0%} higher, and its "
                f"80% interval covers {self.coverage_:.0%}. {advice}"
            )

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        return self._run(self._net_, self._encoder_.transform(X), levels)

    def _run(
        self, net: SavedNet, features: FloatArray, levels: FloatArray
    ) -> FloatArray:
        # Sorting, a rising map and interpolation all keep the outputs monotone in X.
        q = net.predict(**self._inputs_.transform(features))
        return interpolate(self._target_.invert(np.sort(q)), _ANCHORS, levels)

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        for name in ("module_", "history_"):
            state.pop(name, None)
        if "_net_" in state and self.estimator is not None:
            state["estimator"] = SavedTeacher.of(self.estimator)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if isinstance(saved := state["estimator"], SavedTeacher):
            state = state | {"estimator": saved.estimator}
        super().__setstate__(state)
