"""The stack: cross-fit the members, combine them, and calibrate the result."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from quantile_ensemble._estimator import deadline
from quantile_ensemble._estimator.backlog import Backlog
from quantile_ensemble._estimator.cache import Cache
from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parallel import run_in_threads
from quantile_ensemble._estimator.parameters import (
    Auto,
    Columns,
    Count,
    Folds,
    Jobs,
    Positive,
    Regressor,
    Verbosity,
)
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.rows import Predictor, read_update
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.contract import fit_part
from quantile_ensemble._interop.copying import unfitted_copy
from quantile_ensemble._interop.member import Member, name_errors
from quantile_ensemble._interop.parts import (
    check_metadata,
    configure,
    merge_setting_of,
    ready_to_fit,
)
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._random import draw_seed, generator_for
from quantile_ensemble._splits import Plan
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._totals.effects import Timing
from quantile_ensemble._typing import Estimator, FloatArray, Split, Table
from quantile_ensemble._warnings import is_nested, nested
from quantile_ensemble.aggregators._forecasts import HeldOutForecasts, MemberForecasts
from quantile_ensemble.forecasting._forward import Forward, Settings
from quantile_ensemble.forecasting._relative import View
from quantile_ensemble.forecasting._time_columns import has_other_time, roles_of
from quantile_ensemble.stacking._budget import FIRST_ROWS, Budget, TimeLimit
from quantile_ensemble.stacking._combine import Doubt, beside_members
from quantile_ensemble.stacking._cross_fit import CrossFit, Shuffled, cross_fit
from quantile_ensemble.stacking._ensemble import Ensemble
from quantile_ensemble.stacking._jobs import Runner, prefer_threads
from quantile_ensemble.stacking._members import NamedMembers
from quantile_ensemble.stacking._presets import (
    Preset,
    preset_aggregator,
    preset_members,
)
from quantile_ensemble.stacking._skipping import leaders, needless

# For the preparation of the two views, under a time limit.
_ROWS_PER_SECOND = 500


@with_shared_parameters
@dataclass(eq=False, repr=False)
class StackingQuantileRegressor(NamedMembers, Ensemble):
    """Quantile models, combined under weights that are learned out of fold.

    Parameters
    ----------
    estimators : list of (str, estimator), default=None
        The members, reached as ``name__param`` and removed with ``"drop"``. They may
        be wrapped or frozen, and a plain regressor is put in a ``QuantileAdapter``.
        None means the preset's: by default "cgn", "sqr", "dqr", "random_forest",
        "extra_trees", "lightgbm", "gp" and "lasso". With ``time``, the default preset
        leaves out "sqr", "random_forest" and "gp", and adds four members whose names
        end in "_relative". Members of your own then get such twins.
    aggregator : aggregator, default=None
        What combines the members. None means ``DeepQuantileAggregator()``, briefly
        trained under "fast" or ``time``.
    preset : {"fast", "default", "thorough"}, default="default"
        How much time to spend. It fills in only what is left unset.
    time_limit : float, default=None
        The seconds that ``fit`` may take, give or take a fifth. Members then get fewer
        steps, trees or rows, or are left out, and ``shortened_`` says which. The result
        depends on the machine's speed. See :ref:`time-limit`.
    self_check : bool or "auto", default="auto"
        Whether to check the result on the out-of-fold forecasts. If the best member or
        the members' median is clearly better, the stack predicts that instead. If the
        quantiles clearly miss their levels, it recalibrates them. "auto" checks DQA
        and the global and local aggregators, and uses any other as it is.
    time : str, int or list of them, default=None
        The column of dates, periods or numbers that orders the rows, or columns from
        coarse to fine such as ``["year", "month"]``. It says that the model will be
        asked about later times. The stack then validates forward, and learns each row
        both around a shared trend and relative to the history of its own series. See
        :doc:`/reference/time`.
    series : str, int, list of them, "auto" or None, default="auto"
        With ``time``, the columns that name each row's series, such as a shop and a
        product. "auto" finds those that, with the time, identify a row. None means
        that all the rows are of one series.
    horizon : int or "auto", default="auto"
        With ``time``, how many steps ahead the stack will be asked, and so validates
        and learns. "auto" is a tenth of the history, or two seasons if that is more.
    %(quantiles)s
    %(cv)s
        With ``time`` it must be an int: the number of forward folds.
    max_oof_rows : int or None, default=50_000
        The aggregator learns from a random sample of at most this many rows, which
        bounds its memory. It does not limit the rows that the members learn from.
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    memory : str, path or joblib.Memory, default=None
        Where to cache the members' fits, so that a search over the aggregator does
        not repeat them.
    %(n_jobs)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    estimators_ : list of estimators
        The fitted members. With ``time``, they leave trend and history to the stack.
    named_estimators_ : Bunch
        The same, by name.
    aggregator_ : aggregator
        The aggregator, fitted on the out-of-fold forecasts.
    oof_scores_ : dict of str to float
        Each member's out-of-fold pinball loss. For more, see
        :func:`~quantile_ensemble.inspection.leaderboard`.
    selected_ : str
        What the stack predicts: "aggregator", "median", the name of a member, or with
        ``time`` "seasonal_naive".
    recalibrated_ : bool
        Whether the self-check recalibrated the quantiles.
    series_ : list
        With ``time``, the columns that name the series. It is empty for a single one.
    horizon_ : int
        With ``time``, the number of steps ahead that were learned.
    shortened_ : dict of str to str
        What ``time_limit`` cost each member or the aggregator, such as
        ``{"gp": "left out"}``. It is empty if nothing was cut.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from quantile_ensemble import ExtraTreesQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> members = [("trees", ExtraTreesQuantileRegressor()), ("ridge", Ridge())]
    >>> stack = StackingQuantileRegressor(members, random_state=0).fit(X, y)
    >>> stack.predict_quantiles(X[:3]).shape
    (3, 99)
    """

    estimators: Any = None
    aggregator: Regressor | None = None
    _: KW_ONLY
    preset: Preset = "default"
    time_limit: Positive | None = None
    time: Columns | None = None
    series: Columns | None = "auto"
    horizon: Count | Auto = "auto"
    cv: Folds = 5
    max_oof_rows: Count | None = 50_000
    memory: Any = None
    n_jobs: Jobs = None
    verbose: Verbosity = 0

    # The history of the series, under ``time``.
    _view_ = cast(View | None, None)
    # The members that a prediction does not ask.
    _skipped_ = cast(Sequence[str], ())

    if TYPE_CHECKING:
        _members_: list[Member] = field(init=False)

    def update(self, X: Table, y: Any) -> Self:
        """Take later outcomes, and forecast from them on, with no training.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            Rows that are later than the last of their series, which may be new.
        y : array-like of shape (n_samples,)
            Their outcomes.

        Returns
        -------
        self
            The updated stack. If a row is refused, the stack is left as it was.
        """
        check_is_fitted(self)
        if self._view_ is None:
            raise ValueError(
                "update needs a stack that this version has fitted with time=. Name "
                "the column of the time, and fit again."
            )
        data = read_update(self, X, y, None, None)
        self._view_.history.refuse_known(data)
        self._take_later_rows(data)
        return self

    def _take_later_rows(self, data: Data) -> None:
        view = cast(View, self._view_)
        later = replace(view, history=view.history.extended(data)).at_its_end()
        with nested():
            members = [each.updated(data).seen_from(later) for each in self._members_]
        if training := getattr(self, "_training_", None):
            moved = view.history.grid.period * (later.origins[0] - view.origins[0])
            self._training_ = training.later(self.schema_, moved)
        self._members_, self._view_ = members, later

    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts:
        budget, validation = self._budget(request), self._validation(data)
        first, backlog = request.head_start, self._backlog()
        request = replace(validation.request(request), backlog=backlog)

        if first is None:
            plans = [validation.plan(data, rng)]
            (first,) = self._cross_fit(data, plans, validation, budget, request, rng)
        (fitted, self._encoder_, members), aggregator = first
        self.named_estimators_ = Bunch(**{each.name: each.model for each in fitted})
        self.estimators_ = list(self.named_estimators_.values())
        self._members_, self._view_ = validation.finished(fitted)
        if self._view_:
            self.series_ = [
                self.schema_.columns[c] for c in self._view_.history.columns
            ]
            self.horizon_ = self._view_.horizon
            self._fold_origins_ = cast(Forward, validation).view.origins
        with backlog.worked_off():
            held_out = self._fit_later_stages(
                validation.to_learn_from(members),
                aggregator,
                validation,
                budget,
                request,
            )
        self.shortened_ = budget.close()
        if held_out.rows is None:
            return held_out
        return held_out._replace(
            rows=data.X.positions_of(members.rows.X)[held_out.rows]
        )

    def _fit_later_stages(
        self,
        members: HeldOutForecasts,
        aggregator: Estimator,
        validation: Shuffled | Forward,
        budget: Budget,
        request: FitRequest,
    ) -> Forecasts:
        """Combine and calibrate, and return the result on held-out rows."""
        scores = members.scores()
        self.oof_scores_ = {name: scores[name] for name in self.named_estimators_}

        idle = [name for name in members.names if name not in self._combined_names()]
        inputs = members.without(idle)
        if not self._view_:
            request = replace(request, leaders=leaders(inputs))
        self.aggregator_, held_out = budget.fit_aggregator(aggregator, inputs, request)
        combined = beside_members(self.aggregator_, members, held_out, idle)

        calibrators = validation.calibrators(self._is_checked())
        doubt = Doubt.of(np.inf, validation.n_windows())
        members, result, _ = self._select_and_calibrate(combined, calibrators, doubt)
        if self._is_checked() and self._chosen_ is None and not self._view_:
            self._skipped_ = needless(self.aggregator_, inputs)
        if not calibrators:
            return held_out
        result = result._replace(rows=inputs.rows.X.positions_of(members.rows.X))
        return validation.in_target_units(result, members.rows)

    def _cross_fit(
        self,
        data: Data,
        plans: list[Plan],
        validation: Shuffled | Forward,
        budget: Budget,
        request: FitRequest,
        rng: np.random.Generator,
    ) -> list[tuple[CrossFit, Estimator]]:
        """Do the first stage for each plan, and seed an aggregator for the second."""
        models, aggregator = self._configured_parts()
        for name, model in (models | {"aggregator": aggregator}).items():
            with name_errors(name):
                check_metadata(model, data)
        # By name, so that a member's cached fits outlast any change to the others.
        seed = draw_seed(rng)
        models = validation.with_twins(
            models, list(dict(self._param_or_default("estimators")))
        )
        members = validation.members(
            {
                name: ready_to_fit(model, generator_for(name, seed), self.n_jobs)
                for name, model in models.items()
            }
        )
        samples = [budget.samples(plan, data, self.max_oof_rows, rng) for plan in plans]
        cache = Cache.open(self.memory)
        runner = Runner(
            self._levels_to_fit(), request, self.n_jobs, self.verbose, cache
        )
        return [
            (each, ready_to_fit(unfitted_copy(aggregator), rng, n_jobs=1))
            for each in cross_fit(members, data, samples, budget, runner, rng)
        ]

    def _backlog(self) -> Backlog:
        # A cache stores whole fits, and a time limit measures them.
        may_wait = self.memory is None and self.time_limit is None
        return Backlog(effective_n_jobs(self.n_jobs) - 1 if may_wait else 0)

    def _budget(self, request: FitRequest) -> Budget:
        if self.time_limit is None:
            return Budget()
        return TimeLimit(self.time_limit, request.started or deadline.now())

    def _validation(self, data: Data) -> Shuffled | Forward:
        if self.time is None:
            return Shuffled(self.cv)
        most_rows = max(_ROWS_PER_SECOND * (self.time_limit or np.inf), FIRST_ROWS)
        # An aggregator's bounds are in the target's units.
        may_scale = not getattr(self.aggregator, "bounds", None)
        cache = Cache.open(self.memory)
        settings = Settings(
            self.cv, self.series, self.horizon, most_rows, may_scale, cache, self.n_jobs
        )
        return Forward.of(data, settings)

    def _param_or_default(self, name: str) -> Estimator:
        value = getattr(self, name)
        if value is None and name == "aggregator":
            return preset_aggregator(self.preset, has_time=self.time is not None)
        if value is None and name == "estimators":
            return preset_members(self.preset, has_time=self.time is not None)
        return value

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.time is not None and not isinstance(self.cv, Integral):
            raise ValueError(
                f"time={self.time!r} draws its own forward folds, which conflicts with "
                f"cv={type(self.cv).__name__}. Leave cv out, or make it their number."
            )
        if self.time is None and (
            self.horizon != "auto" or self.series not in ("auto", None)
        ):
            raise ValueError(
                "series and horizon need time: name the column of the time."
            )
        Cache.open(self.memory)
        self._configured_parts()

    def _traits(self) -> Traits:
        # The view warns of new series itself, as it knows those of later updates too.
        series = getattr(self, "series_", ())
        return replace(
            super()._traits(), roles=roles_of(self.time), drifting_columns=series
        )

    def _generator(self) -> np.random.Generator:
        if self.random_state is not None:
            return super()._generator()
        return np.random.default_rng(Cache.open(self.memory).seed())

    def _configured_parts(self) -> tuple[dict[str, Estimator], Estimator]:
        members, levels = self._checked_members(), self._levels_to_fit()
        for name, member in members.items():
            with name_errors(name):
                if merge_setting_of(member) not in ("auto", self.merge_duplicates):
                    raise ValueError(
                        "the stack reads the table for all its members, so set "
                        "merge_duplicates on the stack."
                    )
                if has_other_time(member, self.time):
                    raise ValueError(
                        "the stack draws the folds for all its members, so set time "
                        "on the stack."
                    )
                # A member in a Pipeline or a search reads its rows again.
                members[name] = configure(
                    member, levels, merge_duplicates=self.merge_duplicates
                )
        return members, configure(
            self._param_or_default("aggregator"), levels, n_models=len(members)
        )

    def _predictor(self, X: TypedTable, levels: FloatArray, finite: bool) -> Predictor:
        in_threads = prefer_threads([*self.estimators_, self.aggregator_])
        predictor = super()._predictor(X, levels, finite)
        if self._view_ and not is_nested():
            self._view_.warn_of_shift(X)
        return predictor._replace(n_threads=self.n_jobs if in_threads else None)

    def _timing(self, X: TypedTable) -> Timing | None:
        return self._view_.timing(X, self._fold_origins_) if self._view_ else None

    def _names(self) -> list[str]:
        return [each.name for each in self._members_]

    def _combined_names(self) -> list[str]:
        fitted = self._members_[: len(self.estimators_)]
        return [each.name for each in fitted if not each.is_idle] or [
            each.name for each in fitted
        ]

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        names = [self._names()[i] for i in self._chosen_ or []]
        q = self._combine(self._member_forecasts(X, names, self._skipped_), X, levels)
        return self._view_.finish(q, X, levels) if self._view_ else q

    def _member_forecasts(
        self, X: TypedTable, names: Sequence[str] = (), skipped: Sequence[str] = ()
    ) -> MemberForecasts:
        features, levels = self._encoder_.transform(X), self.quantiles_
        best = min(self.oof_scores_, key=self.oof_scores_.__getitem__)
        sources = {
            n: best if n in skipped else n for n in names or self._combined_names()
        }
        made = {
            n: self._forecast_member(n, X, levels)
            for n in dict.fromkeys(sources.values())
        }
        forecasts = {name: made[source] for name, source in sources.items()}
        members = MemberForecasts.of(forecasts, levels, features)
        return self._view_.for_aggregator(members, X) if self._view_ else members

    def _forecast_member(
        self, name: str, X: TypedTable, levels: FloatArray
    ) -> FloatArray:
        (member,) = (each for each in self._members_ if each.name == name)
        return member.forecast(X, levels)

    def _feature_names(self, input_names: list[str]) -> list[str]:
        return self._encoder_.feature_names(input_names) + ["distance"] * bool(
            self._view_
        )


def fit_without_each_fold(
    stack: StackingQuantileRegressor, data: Data, folds: list[Split], runner: Runner
) -> list[Estimator]:
    """Fit a copy of a stack without each fold of a partition: the nested scheme.

    The copy without fold k learns its weights on the other folds. For fold l it needs
    members fitted without k and l, and so does the copy without l, for fold k. So the
    first stage is done once for all the copies.
    """
    plans, request = [], runner.request
    for rows, left_out in folds:
        others = [test for _, test in folds if test is not left_out]
        plans.append(Plan(rows, [(np.setdiff1d(rows, test), test) for test in others]))
    n_jobs, verbose = runner.n_jobs or stack.n_jobs, runner.verbose or stack.verbose
    leader = unfitted_copy(stack).set_params(n_jobs=n_jobs, verbose=verbose)
    firsts = leader._cross_fit(
        data, plans, Shuffled(folds), Budget(), request, stack._generator()
    )
    copies = [unfitted_copy(stack) for _ in plans]
    tasks = (
        (copy, data.take(plan.rows), replace(request, head_start=first))
        for copy, plan, first in zip(copies, plans, firsts, strict=True)
    )
    # In this process, since the table and the fitted members are too large to send.
    in_threads = prefer_threads([stack._param_or_default("aggregator")])
    run_in_threads(fit_part, tasks, n_jobs if in_threads else None)
    return copies
