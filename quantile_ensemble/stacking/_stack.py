"""The stack, alone or as one of several that share their members' fits."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from quantile_ensemble._estimator import deadline
from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parallel import run_tasks
from quantile_ensemble._estimator.parameters import (
    Auto,
    Columns,
    Count,
    Folds,
    Jobs,
    Positive,
    Regressor,
    Verbosity,
    resolve_auto,
)
from quantile_ensemble._estimator.rows import Predictor, check_rows, predict_in_sample
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.contract import fit_part, traits_of
from quantile_ensemble._interop.copying import unfitted_copy
from quantile_ensemble._interop.parts import (
    check_metadata,
    configure,
    merge_setting_of,
    ready_to_fit,
    time_of,
)
from quantile_ensemble._interop.predicting import finite_quantiles, fitted_levels
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._splits import draw_folds
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.duplicates import warn_of_counted_rows
from quantile_ensemble._tables.times import listed
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Split, Table
from quantile_ensemble.aggregators._base import MAX_IN_SAMPLE_ROWS
from quantile_ensemble.aggregators._baselines import AverageAggregator
from quantile_ensemble.stacking._cache import (
    call_cached,
    open_cache,
    remembered_seed,
)
from quantile_ensemble.stacking._cross_fit import (
    Fit,
    Plan,
    cross_fit,
    forecast,
    name_errors,
    prefer_threads,
)
from quantile_ensemble.stacking._forward import Outlook, forward_plan
from quantile_ensemble.stacking._members import BaseEnsemble
from quantile_ensemble.stacking._presets import (
    Preset,
    preset_aggregator,
    preset_members,
)
from quantile_ensemble.stacking._samples import Samples
from quantile_ensemble.stacking._self_check import (
    Correction,
    Report,
    SelfCheck,
    median_of,
)
from quantile_ensemble.stacking._time_limit import TimeLimit, cross_fit_in_time
from quantile_ensemble.stacking._trend import Trend


@with_shared_parameters
@dataclass(eq=False, repr=False)
class StackingQuantileRegressor(TransformerMixin, BaseEnsemble):
    """Quantile models, combined under weights that are learned out of fold.

    Parameters
    ----------
    estimators : list of (str, estimator), default=None
        The members, reached as ``name__param`` and removed with ``"drop"``. They may
        be wrapped or frozen, and a plain regressor is put in a ``QuantileAdapter``.
        None means the preset's: by default "cgn", "sqr", "dqr", "random_forest",
        "extra_trees", "lightgbm", "gp" and "lasso". With ``time``, the default preset
        leaves out "sqr", "random_forest" and "gp".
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
        asked about later times. The stack then validates forward, continues a trend
        where that worked, and widens with the distance ahead. See :doc:`/forecasting`.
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
        The fitted members. With ``time``, they leave the trend to the stack.
    named_estimators_ : Bunch
        The same, by name.
    aggregator_ : aggregator
        The aggregator, fitted on the out-of-fold forecasts.
    oof_scores_ : dict of str to float
        Each member's out-of-fold pinball loss. For more, see
        :func:`~quantile_ensemble.inspection.leaderboard`.
    selected_ : str
        What the stack predicts: "aggregator", "median" or the name of a member.
    recalibrated_ : bool
        Whether the self-check recalibrated the quantiles.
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
    self_check: bool | Auto = "auto"
    time: Columns | None = None
    cv: Folds = 5
    max_oof_rows: Count | None = 50_000
    memory: Any = None
    n_jobs: Jobs = None
    verbose: Verbosity = 0

    _outlook_ = None  # Set by a fit with ``time``.

    def transform(self, X: Table) -> FloatArray:
        """Return the matrix that the aggregator sees.

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The rows.

        Returns
        -------
        ndarray of shape (n_samples, n_members * n_levels + n_encoded_features)
            The members' quantiles, member by member, then the encoded features.
        """
        return self._matrix(check_rows(self, X))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns of :meth:`transform`.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the input columns, if not those seen in ``fit``.

        Returns
        -------
        ndarray of str
            Names such as "lightgbm_q0.05", then those of the encoded features.
        """
        check_is_fitted(self)
        inputs = OneToOneFeatureMixin.get_feature_names_out(self, input_features)
        names = [
            f"{name}_q{level:.12g}"
            for name in self.named_estimators_
            for level in self.quantiles_
        ]
        return np.array(
            names + self._encoder_.feature_names(list(inputs)), dtype=object
        )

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
        open_cache(self.memory)
        self._configured_parts()

    def _traits(self) -> Traits:
        return replace(super()._traits(), time=self.time)

    def _generator(self) -> np.random.Generator:
        if self.random_state is not None:
            return super()._generator()
        return np.random.default_rng(remembered_seed(self.memory))

    def _configured_parts(self) -> tuple[dict[str, Estimator], Estimator]:
        members, levels = self._checked_members(), self._levels_to_fit()
        for name, member in members.items():
            with name_errors(name):
                if merge_setting_of(member) not in ("auto", self.merge_duplicates):
                    raise ValueError(
                        "the stack reads the table for all its members, so set "
                        "merge_duplicates on the stack."
                    )
                if listed(time_of(member)) not in ([], listed(self.time)):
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

    def _read(self, X: Table, y: Any, sample_weight: Any, groups: Any) -> Data:
        started = deadline.now()
        data = super()._read(X, y, sample_weight, groups)
        return data if self.time_limit is None else replace(data, started=started)

    def _fit(self, data: Data, rng: np.random.Generator) -> Forecasts:
        started, data = data.started or deadline.now(), replace(data, started=None)
        if self.time is None:
            warn_of_counted_rows(data)
            plan = Plan(np.arange(len(data)), draw_folds(self.cv, data, rng))
        else:
            plan = forward_plan(self.cv, data)
            self._outlook_ = Outlook.of(plan, data)
        if self.time_limit is None:
            return _fit_stacks([self], data, [plan], rng, self.n_jobs, self.verbose)[0]
        return self._fit_in_time(data, plan, rng, TimeLimit(self.time_limit, started))

    def _fit_in_time(
        self, data: Data, plan: Plan, rng: np.random.Generator, limit: TimeLimit
    ) -> Forecasts:
        members, aggregator = self._ready_parts(data, rng, self.n_jobs)
        samples = Samples.of(plan, data, limit.most_forecasts(self.max_oof_rows), rng)
        done = call_cached(
            self.memory,
            cross_fit_in_time,
            members,
            *(data, samples, self.quantiles_, limit.seconds),
            started=limit.started,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        n_forecasts = len(next(iter(done.fits.values())).forecasts)
        predicted = data.reweighted(*samples.predicted(n_forecasts))
        rows = self._set_fitted_members(done.fits, predicted, rng.spawn(1)[0])
        self.shortened_ = done.shortened
        try:
            aggregator = configure(aggregator, n_models=len(done.fits))
        except ValueError:  # It needs more members than are left.
            aggregator = AverageAggregator(n_models=len(done.fits))
            aggregator = configure(aggregator, self.quantiles_)
            self.shortened_["aggregator"] = "replaced by the average"
        aggregator = ready_to_fit(aggregator, rng, n_jobs=1)
        attempt = limit.fit_aggregator(
            lambda n: _fit_aggregator(unfitted_copy(aggregator), rows.thinned(n)),
            len(rows),
        )
        self.aggregator_, held_out = attempt.result
        if note := attempt.describe(len(samples.predictable[: self.max_oof_rows])):
            self.shortened_.setdefault("aggregator", note)
        held_out = self._check_result(rows, held_out)
        limit.warn_if_missed(done)
        return held_out

    def _ready_parts(
        self, data: Data, rng: np.random.Generator, n_jobs: int | None
    ) -> tuple[dict[str, Estimator], Estimator]:
        """Return the seeded members, and the aggregator."""
        members, aggregator = self._configured_parts()
        for name, model in (members | {"aggregator": aggregator}).items():
            with name_errors(name):
                check_metadata(model, data)
        return {k: ready_to_fit(m, rng, n_jobs) for k, m in members.items()}, aggregator

    def _set_fitted_members(
        self, fits: dict[str, Fit], held_out: Data, rng: np.random.Generator
    ) -> Data:
        """Take the fitted members, and return what the aggregator learns from."""
        self.named_estimators_ = Bunch(**{n: fit.model for n, fit in fits.items()})
        self.estimators_ = list(self.named_estimators_.values())
        self.shortened_ = {}
        y, levels, weight = held_out.y, self.quantiles_, held_out.sample_weight
        self.oof_scores_ = {
            name: Forecasts(y, fit.forecasts, levels, weight).loss()
            for name, fit in fits.items()
        }
        # Without the target, so that no row's feature has seen another row's outcome.
        self._encoder_ = TableEncoder(use_target=False)
        features = self._encoder_.fit_transform(held_out, rng)
        matrix = np.hstack([*(fit.forecasts for fit in fits.values()), features])
        if self._outlook_:  # The rows of one origin err together.
            held_out = replace(
                held_out, groups=self._outlook_.folds_of(held_out.X.times)
            )
        return replace(held_out, X=TypedTable.of_encoded(matrix))

    def _check_result(self, data: Data, held_out: Forecasts) -> Forecasts:
        """Correct the aggregator if need be, and return the held-out forecasts."""
        levels = self.quantiles_
        few, combined = data.thinned(MAX_IN_SAMPLE_ROWS), held_out
        if not np.array_equal(held_out.y, few.y):  # It held out only some rows.
            combined = _in_sample(self.aggregator_, data)
        check = SelfCheck(
            self._members_in(few.X.values),
            combined.at(levels),
            few.copy_labels if few.groups is None else few.groups,
        )
        self._correction_, final = Correction(None, levels), check.combined
        wanted = traits_of(self.aggregator_).wants_self_check
        if resolve_auto(self, self_check=wanted).self_check:
            self._correction_, final = check.correct(recalibrates=not self._outlook_)
            held_out = final
        if self._outlook_ and few.times is not None:
            self._outlook_, final = self._outlook_.calibrated(final, few.times)
            held_out = final
        self.selected_ = self._correction_.selected(list(self.named_estimators_))
        self.recalibrated_ = self._correction_.recalibrates(levels)
        self._reports_ = check.reports(final)
        return held_out

    def _members_in(self, matrix: FloatArray) -> FloatArray:
        shape = len(self.estimators_), len(self.quantiles_)
        return matrix[:, : shape[0] * shape[1]].reshape(-1, *shape)

    def _predictor(self, X: TypedTable, levels: FloatArray, finite: bool) -> Predictor:
        in_threads = prefer_threads([*self.estimators_, self.aggregator_])
        predictor = super()._predictor(X, levels, finite)
        return predictor._replace(n_threads=self.n_jobs if in_threads else None)

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        matrix, fitted = self._matrix(X), self.quantiles_
        chosen, table = self._correction_.members, TypedTable.of_encoded(matrix)
        if chosen is None and not (self.recalibrated_ or self._outlook_):
            return finite_quantiles(self.aggregator_, table, levels)
        if chosen is None:
            q = finite_quantiles(self.aggregator_, table, fitted)
        else:
            q = median_of(self._members_in(matrix), chosen)
        q = self._correction_.apply(q, fitted)
        if self._outlook_:
            q = self._outlook_.widen(q, fitted, X.times)
        return interpolate(q, fitted, levels)

    def _matrix(self, X: TypedTable) -> FloatArray:
        features = self._encoder_.transform(X)
        forecasts = (
            forecast(name, member, X, self.quantiles_, trend_of(self))
            for name, member in self.named_estimators_.items()
        )
        return np.hstack([*forecasts, features])


def trend_of(stack: StackingQuantileRegressor) -> Trend | None:
    """Return what a fitted stack adds to its members' forecasts, under ``time``."""
    return stack._outlook_.trend if stack._outlook_ else None


def out_of_fold_reports(stack: StackingQuantileRegressor) -> list[Report] | None:
    """Return each member's report and then the stack's. An old pickle has none."""
    return stack._reports_


def fit_without_each_fold(
    stack: StackingQuantileRegressor,
    data: Data,
    folds: list[Split],
    n_jobs: int | None,
    verbose: int,
) -> list[StackingQuantileRegressor]:
    """Fit a copy of a stack without each fold of a partition: the nested scheme.

    The copy without fold k learns its weights on the other folds. For fold l it needs
    members fitted without k and l, and so does the copy without l, for fold k.
    """
    stacks, plans = [unfitted_copy(stack) for _ in folds], []
    for twin, (rows, left_out) in zip(stacks, folds, strict=True):
        twin._start_fit(data)
        others = [test for _, test in folds if test is not left_out]
        plans.append(Plan(rows, [(np.setdiff1d(rows, test), test) for test in others]))
    held_out = _fit_stacks(stacks, data, plans, stack._generator(), n_jobs, verbose)
    for twin, plan, forecasts in zip(stacks, plans, held_out, strict=True):
        twin._end_fit(data.take(plan.rows), forecasts)
    return stacks


@deadline.until(math.inf)  # As a member of another, a stack is given fewer rows.
def _fit_stacks(
    stacks: list[StackingQuantileRegressor],
    data: Data,
    plans: list[Plan],
    rng: np.random.Generator,
    n_jobs: int | None,
    verbose: int,
) -> list[Forecasts]:
    """Fit like stacks, each by its plan, and return their out-of-fold forecasts."""
    first = stacks[0]
    members, aggregator = first._ready_parts(data, rng, n_jobs)
    samples = [Samples.of(p, data, first.max_oof_rows, rng).predicted() for p in plans]
    plans = [
        p.within(p.rows, rows) for p, (rows, _) in zip(plans, samples, strict=True)
    ]
    fits = call_cached(
        first.memory,
        cross_fit,
        members,
        *(data, plans, first.quantiles_),
        n_jobs=n_jobs,
        verbose=verbose,
    )
    tasks = [
        (
            ready_to_fit(unfitted_copy(aggregator), rng, n_jobs=1),
            # Popping frees the largest arrays of the fit.
            stack._set_fitted_members(
                fits.pop(0), data.reweighted(*sample), rng.spawn(1)[0]
            ),
        )
        for stack, sample in zip(stacks, samples, strict=True)
    ]
    results = run_tasks(
        _fit_aggregator,
        tasks,
        n_jobs=n_jobs if tasks[1:] else 1,
        threads=traits_of(aggregator).prefers_threads,
    )
    for stack, (fitted, _) in zip(stacks, results, strict=True):
        stack.aggregator_ = fitted
    return [
        stack._check_result(rows, held_out)
        for stack, (_, rows), (_, held_out) in zip(stacks, tasks, results, strict=True)
    ]


def _fit_aggregator(aggregator: Estimator, data: Data) -> tuple[Estimator, Forecasts]:
    held_out = fit_part(aggregator, data).held_out
    return aggregator, held_out or _in_sample(aggregator, data)


def _in_sample(aggregator: Estimator, data: Data) -> Forecasts:
    predict, levels = partial(finite_quantiles, aggregator), fitted_levels(aggregator)
    return predict_in_sample(predict, data, levels, MAX_IN_SAMPLE_ROWS)
