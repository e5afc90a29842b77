"""The stack: base models, their out-of-fold forecasts, and an aggregator."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import joblib
import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted, check_memory

from quantile_ensemble._columns import check_columns
from quantile_ensemble._cross_fit import Fits, RowSet, blaming, cross_fit, forecast
from quantile_ensemble._data import Data
from quantile_ensemble._docstrings import with_shared_parameters
from quantile_ensemble._encoding import TableEncoder
from quantile_ensemble._parallel import on_one_thread
from quantile_ensemble._parameters import Count, Folds, Jobs, Regressor, Verbosity
from quantile_ensemble._random import draw_seed
from quantile_ensemble._splits import draw_folds
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Table
from quantile_ensemble._wrappers import fit_arguments, fit_model, predict_quantiles
from quantile_ensemble.aggregators._forecasts import stack_forecasts
from quantile_ensemble.metrics import pinball_loss
from quantile_ensemble.models._adapter import QuantileAdapter
from quantile_ensemble.models._forests import (
    ExtraTreesQuantileRegressor,
    RandomForestQuantileRegressor,
)
from quantile_ensemble.models._members import NamedMembersMixin
from quantile_ensemble.models._meta import configure, ready_to_fit

__all__ = ["StackingQuantileRegressor"]


@with_shared_parameters
@dataclass(eq=False, repr=False)
class StackingQuantileRegressor(TransformerMixin, NamedMembersMixin):
    """Quantile models, combined under weights that are learned out of fold.

    Parameters
    ----------
    estimators : list of (str, estimator), default=None
        The members, reached as ``name__param`` and removed with ``"drop"``. They may
        be wrapped or frozen, and a plain regressor is put in a ``QuantileAdapter``.
        None means "cgn", "sqr", "dqr", "random_forest", "extra_trees" and "lightgbm".
    aggregator : aggregator, default=None
        What combines the members. None means ``DeepQuantileAggregator()``.
    %(quantiles)s
    %(cv)s
    max_oof_rows : int or None, default=50_000
        The aggregator learns from a random sample of at most this many rows, which
        bounds its memory. The members always learn from all rows.
    %(bounds)s
    memory : str, path or joblib.Memory, default=None
        Where to cache the members' fits, so that a search over the aggregator does
        not repeat them.
    %(n_jobs)s
    %(verbose)s
    %(random_state)s

    Attributes
    ----------
    estimators_ : list of estimators
        The members, fitted on all rows.
    named_estimators_ : Bunch
        The same, by name.
    aggregator_ : aggregator
        The aggregator, fitted on the out-of-fold forecasts.
    oof_scores_ : dict of str to float
        Each member's out-of-fold pinball loss.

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
    cv: Folds = 5
    max_oof_rows: Count | None = 50_000
    memory: Any = None
    n_jobs: Jobs = None
    verbose: Verbosity = 0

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
        return self._matrix(self._check_rows(X))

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

    def _part(self, name: str) -> Estimator:
        value = getattr(self, name)
        if value is None and name == "aggregator":
            from quantile_ensemble.aggregators._learned import DeepQuantileAggregator

            return DeepQuantileAggregator()
        return _default_members() if value is None and name == "estimators" else value

    def _check_parameters(self) -> None:
        super()._check_parameters()
        self._cache()
        self._configured_parts()

    def _generator(self) -> np.random.Generator:
        if self.random_state is not None:
            return super()._generator()
        # A new seed for each fit would never find the members in the cache.
        return np.random.default_rng(self._cache().cache(_fresh_seed)())

    def _configured_parts(self) -> tuple[dict[str, Estimator], Estimator]:
        members, levels = self._checked_members(), self._grid()
        for name, member in members.items():
            with blaming(name):
                members[name] = configure(member, levels)
        return members, configure(
            self._part("aggregator"), levels, n_models=len(members)
        )

    def _fit(self, data: Data, rng: np.random.Generator) -> None:
        folds = draw_folds(self.cv, data, rng)
        predicted = np.unique(np.concatenate([test for _, test in folds]))
        is_sampled = self._sample_rows(predicted, len(data), rng)
        row_sets = [RowSet(train, test[is_sampled[test]]) for train, test in folds]
        row_sets = [row_set for row_set in row_sets if len(row_set.test)]
        # The longest tasks go first, which keeps all workers busy to the end.
        refit = RowSet(np.arange(len(data)), np.arange(0), keep_models=True)
        final, *fits = self._cross_fit(
            data, [refit, *row_sets], rng, self.n_jobs, self.verbose
        )
        rows, forecasts = _average_by_row(
            [s.test for s in row_sets], [f.forecasts for f in fits]
        )
        del fits  # These are the largest arrays of the fit.
        task = self._adopt(final.models, data.take(rows), forecasts, draw_seed(rng))
        del forecasts
        self.aggregator_ = on_one_thread(fit_model, *task)

    def _sample_rows(
        self, rows: Rows, n_rows: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Mark the rows, among the given ones, that the aggregator will learn from."""
        return np.isin(np.arange(n_rows), rng.permutation(rows)[: self.max_oof_rows])

    def _cross_fit(
        self,
        data: Data,
        row_sets: Sequence[RowSet],
        rng: np.random.Generator,
        n_jobs: int | None,
        verbose: int,
    ) -> list[Fits]:
        members, aggregator = self._configured_parts()
        _check_in_advance(members | {"aggregator": aggregator}, data)
        members = {
            name: ready_to_fit(model, rng, n_jobs) for name, model in members.items()
        }
        cached = self._cache().cache(cross_fit, ignore=["n_jobs", "verbose"])
        return cached(members, data, row_sets, self._grid(), n_jobs, verbose)

    def _adopt(
        self,
        members: dict[str, Estimator],
        held_out: Data,
        forecasts: FloatArray,
        seed: int,
    ) -> tuple[Estimator, Data]:
        """Take the fitted members, and return the aggregator with what to fit it on."""
        rng = np.random.default_rng(seed)
        self.named_estimators_ = Bunch(**members)
        self.estimators_ = list(members.values())
        # Without the target, so that no row's feature has seen another row's outcome.
        self._encoder_ = TableEncoder(use_target=False)
        features = self._encoder_.fit_transform(held_out, rng)
        self.oof_scores_ = {
            name: pinball_loss(
                held_out.y, q, self.quantiles_, sample_weight=held_out.sample_weight
            )
            for name, q in zip(members, forecasts.swapaxes(0, 1), strict=True)
        }
        aggregator = ready_to_fit(self._configured_parts()[1], rng, n_jobs=1)
        return aggregator, replace(held_out, X=stack_forecasts(forecasts, features))

    def _predict_levels(self, X: Table, levels: FloatArray) -> FloatArray:
        return predict_quantiles(self.aggregator_, self._matrix(X), levels)

    def _matrix(self, X: Table) -> FloatArray:
        features = self._encoder_.transform(X)
        members = self.named_estimators_.items()
        return np.hstack(
            [*(forecast(name, m, X, self.quantiles_) for name, m in members), features]
        )

    def _cache(self) -> joblib.Memory:
        is_path = isinstance(self.memory, os.PathLike)
        return check_memory(os.fspath(self.memory) if is_path else self.memory)


def _default_members() -> list[tuple[str, Estimator]]:
    # Imported here, so that a stack of forests loads neither torch nor LightGBM.
    from quantile_ensemble.models import _boosting, _nets

    return [
        ("cgn", _nets.ConditionalGaussianRegressor(unskew=True)),
        ("sqr", _nets.SimultaneousQuantileRegressor()),
        ("dqr", _nets.DeepQuantileRegressor()),
        ("random_forest", RandomForestQuantileRegressor()),
        # Fully grown up to 50,000 rows, for the detail that the others smooth over.
        ("extra_trees", ExtraTreesQuantileRegressor(min_samples_leaf=2e-5)),
        ("lightgbm", _boosting.LGBMQuantileRegressor()),
    ]


def _check_in_advance(models: dict[str, Estimator], data: Data) -> None:
    """Raise now what would otherwise be raised after some members have trained."""
    check_columns(data.X)
    for name, model in models.items():
        with blaming(name):
            fit_arguments(
                model._model() if isinstance(model, QuantileAdapter) else model, data
            )


def _fresh_seed() -> int:
    return draw_seed(np.random.default_rng())


def _average_by_row(
    tests: list[Rows], forecasts: list[FloatArray]
) -> tuple[Rows, FloatArray]:
    """Gather the folds' forecasts, averaging those of a row that several predict."""
    rows, counts = np.unique(np.concatenate(tests), return_counts=True)
    total = np.zeros((len(rows), *forecasts[0].shape[1:]))
    for test, part in zip(tests, forecasts, strict=True):
        np.add.at(total, np.searchsorted(rows, test), part)
    total /= counts[:, None, None]
    return rows, total
