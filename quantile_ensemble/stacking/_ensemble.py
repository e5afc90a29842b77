"""What the stack and the combiner share: all that follows the members' forecasts."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from quantile_ensemble._estimator.parameters import Auto, resolve_auto
from quantile_ensemble._estimator.rows import check_rows
from quantile_ensemble._interop.contract import traits_of
from quantile_ensemble._interop.predicting import finite_quantiles
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble.aggregators._forecasts import MemberForecasts, column_name
from quantile_ensemble.aggregators._missing import median
from quantile_ensemble.stacking._calibrate import Calibrator, Recalibration, calibrate
from quantile_ensemble.stacking._combine import (
    NO_DOUBT,
    Combined,
    Doubt,
    hedge,
    median_of,
    name_of,
    select,
)
from quantile_ensemble.stacking._meta import MetaRegressor
from quantile_ensemble.stacking._reports import Report, make_reports
from quantile_ensemble.stacking._segments import SegmentCorrection


@dataclass(eq=False, repr=False, kw_only=True)
class Ensemble(TransformerMixin, MetaRegressor):
    """Combines the forecasts that a subclass supplies, and calibrates the result."""

    self_check: bool | Auto = "auto"

    # The share of the members' median in the aggregator's result.
    _hedge_ = 0.0

    if TYPE_CHECKING:  # A subclass's fit sets these.
        aggregator_: Estimator = field(init=False)
        oof_scores_: dict[str, float] = field(init=False)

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
        return self._member_forecasts(check_rows(self, X)).matrix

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
            column_name(name, level)
            for name in self._combined_names()
            for level in self.quantiles_
        ]
        return np.array(names + self._feature_names(list(inputs)), dtype=object)

    @abstractmethod
    def _member_forecasts(self, X: TypedTable) -> MemberForecasts:
        """Return what the aggregator gets for some new rows."""

    @abstractmethod
    def _forecast_member(
        self, name: str, X: TypedTable, levels: FloatArray
    ) -> FloatArray:
        """Return one member's quantiles of some new rows, in the target's units."""

    @abstractmethod
    def _feature_names(self, input_names: list[str]) -> list[str]:
        """Name the encoded features."""

    def _names(self) -> list[str]:
        """Name the members, and then any simple forecast that they are held against."""
        return list(self.oof_scores_)

    def _combined_names(self) -> list[str]:
        """Name those that the aggregator gets."""
        return self._names()

    def _is_checked(self) -> bool:
        wanted = traits_of(self.aggregator_).wants_self_check
        return resolve_auto(self, self_check=wanted).self_check

    def _select_and_calibrate(
        self, combined: Combined, calibrators: list[Calibrator], doubt: Doubt = NO_DOUBT
    ) -> Combined:
        """Correct the aggregator where held-out rows call for it, and keep a record."""
        self._chosen_ = None
        if self._is_checked():
            self._chosen_, combined = select(combined, doubt.tolerance)
            if self._chosen_ is None and doubt.hedge:
                self._hedge_, combined = hedge(combined, doubt.hedge)
        self._steps_, combined = calibrate(calibrators, combined)
        self.selected_ = name_of(self._chosen_, combined.members.names)
        self.recalibrated_ = any(
            isinstance(step, Recalibration | SegmentCorrection) for step in self._steps_
        )
        self._reports_: list[Report] | None = make_reports(combined)
        return combined

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        return self._combine(self._member_forecasts(X), X, levels)

    def _combine(
        self, members: MemberForecasts, X: TypedTable, levels: FloatArray
    ) -> FloatArray:
        if self._chosen_ is None and not (self._steps_ or self._hedge_):
            return finite_quantiles(self.aggregator_, members.table, levels)
        if self._chosen_ is None:
            q = finite_quantiles(self.aggregator_, members.table, self.quantiles_)
        else:
            chosen = [members.names.index(self._names()[i]) for i in self._chosen_]
            q = median_of(members, chosen)
        if self._hedge_:
            q += self._hedge_ * (median(members.values) - q)
        for step in self._steps_:
            q = step.apply(q, self.quantiles_, X)
        return interpolate(q, self.quantiles_, levels)


def held_out_reports(ensemble: Ensemble) -> list[Report] | None:
    """Return each member's report and then the result's. An old pickle has none."""
    return ensemble._reports_


def member_names(ensemble: Ensemble, *, only_combined: bool = False) -> list[str]:
    """Name all that was scored, or only what the aggregator gets."""
    return ensemble._combined_names() if only_combined else ensemble._names()


class MemberView(NamedTuple):
    """One member of a fitted ensemble, as a model of the ensemble's own rows."""

    ensemble: Ensemble
    name: str

    def predict_quantiles(self, X: Table, quantiles: FloatArray) -> FloatArray:
        """Return the member's forecasts."""
        table = check_rows(self.ensemble, X)
        return self.ensemble._forecast_member(self.name, table, quantiles)
