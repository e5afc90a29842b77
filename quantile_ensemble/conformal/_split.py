"""Split conformalized quantile regression."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Columns, Count, Function, OpenUnit
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.contract import fit_part, is_ours, move_origin
from quantile_ensemble._interop.copying import set_known_params
from quantile_ensemble._interop.member import forecast
from quantile_ensemble._interop.parts import learns_nothing, ready_to_fit
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import median_index
from quantile_ensemble._maths.order_statistics import rows_needed
from quantile_ensemble._random import draw_seed, make_generator
from quantile_ensemble._splits import holdouts
from quantile_ensemble._tables.cells import factorize
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.reading import NO_ROLES
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Split
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.conformal._base import ConformalRegressor
from quantile_ensemble.conformal._ranks import effective_rows
from quantile_ensemble.forecasting._folds import in_time, latest_rows, warn_of_drift
from quantile_ensemble.forecasting._series import series_columns
from quantile_ensemble.forecasting._time_columns import (
    has_other_time,
    roles_of,
    time_of,
)
from quantile_ensemble.forecasting._timeline import Timeline

# What a 95% interval needs.
_USUAL_ROWS = 39


@with_shared_parameters
@dataclass(eq=False, repr=False, kw_only=True)
class SplitCQR(ConformalRegressor):
    """Fit on some rows, and calibrate every level on the rest (Romano et al., 2019).

    On exchangeable rows, an interval covers at least as often as it claims. A level
    that the calibration rows cannot bound is infinite, with a warning.

    Parameters
    ----------
    %(conformal)s
    calibration_size : float, int or None, default=None
        The share or the number of rows to calibrate on. None means a quarter, or up to
        half if the levels need that. A ``FrozenEstimator`` is calibrated on all rows.
    density_ratio : callable, default=None
        A function of X: the density of the test rows over that of the training rows,
        up to a factor. The guarantee then holds under this covariate shift.
    time : str, int or list of them, default=None
        The column or columns that order the rows, as in the stack. The model is then
        fitted on the earlier rows and calibrated on the latest. Rows in time are not
        exchangeable, so the guarantee does not hold: see :doc:`/reference/time`. None
        means the ``time`` of the model, if it has one.
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(random_state)s

    Attributes
    ----------
    estimator_ : estimator
        The fitted model.
    n_calibration_ : int
        The number of calibration rows: the effective number, if they are weighted.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from quantile_ensemble import ExtraTreesQuantileRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = SplitCQR(ExtraTreesQuantileRegressor(), random_state=0).fit(X, y)
    >>> model.predict_interval(X[:3], coverage=0.95).shape
    (3, 2)
    """

    calibration_size: OpenUnit | Count | None = None
    density_ratio: Function | None = None
    time: Columns | None = None

    def _configured(self) -> Estimator:
        model = super()._configured()
        if self.time is not None and is_ours(model):
            if has_other_time(model, self.time):
                raise ValueError(
                    f"time={self.time!r} differs from the model's, {time_of(model)!r}. "
                    "Set only one of them."
                )
            set_known_params(model, time=self.time)
        return model

    def _density_ratio(self) -> Any:
        return self.density_ratio

    def _traits_around(self, model: Estimator) -> Traits:
        traits = super()._traits_around(model)
        if traits.roles is NO_ROLES:  # It may be in a Pipeline, or know no time.
            time = time_of(model) if self.time is None else self.time
            traits = replace(traits, roles=roles_of(time))
        return replace(traits, checks_ranges=self.density_ratio is None)

    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts | None:
        is_weighted = data.sample_weight is not None and data.counts is None
        if self.density_ratio is not None and is_weighted and np.ptp(data.weight):
            raise ValueError(
                "density_ratio with sample_weight has no guarantee, since a new row's "
                "weight is unknown. Fit the model with the weights, freeze it, and "
                "calibrate that with density_ratio alone."
            )
        data = self._read_context(data)
        model = ready_to_fit(self._configured(), rng, n_jobs=1)
        if not learns_nothing(model):
            train, test = self._split(data, draw_seed(rng))
        elif self.calibration_size is None:
            # An adapter can only learn a constant here, which calibration undoes.
            train = test = np.arange(len(data))
        else:
            raise ValueError(
                "A frozen model is calibrated on all the rows: leave "
                "calibration_size=None."
            )
        if self.density_ratio is not None:
            _check_shift(data.X.context["ratio"][test])
        request = (
            request.for_part() if data.times is None else in_time(request.for_part())
        )
        self.estimator_ = fit_part(model, data.take(train), request).model
        q = forecast(self.estimator_, data.X.take(test), self.quantiles_)
        if data.times is not None and time_of(model) is None:
            median = q[:, median_index(self.quantiles_)]
            widths = np.ptp(q, axis=1)  # So that series of any size count alike.
            errors = (data.y[test] - median) / np.where(widths > 0, widths, 1)
            warn_of_drift(errors, data.times[test])
        if data.times is not None and data.X.schema.clock:
            self._timeline_ = Timeline.of(data.X, self._series(data.X))
        seen = self._calibrate(data, [(train, test)], [self.estimator_], [q])
        move_origin(self.estimator_, data.take(test))
        return seen

    def _series(self, X: TypedTable) -> list[int]:
        """Find the columns that name the series, unless the model knows them."""
        if X.schema.layout:
            return X.schema.layout.series
        return series_columns(getattr(self.estimator_, "series_", "auto"), X)

    def _split(self, data: Data, seed: int) -> Split:
        def hold_out(share: float) -> Split:
            if data.times is not None:
                return latest_rows(share, data.times)
            return holdouts(share, 1, data, make_generator(seed))[0]

        size, n_rows = self.calibration_size, len(data)
        if size is not None:
            if size >= n_rows:
                raise ValueError(
                    f"calibration_size={size} leaves none of the {n_rows} rows to fit "
                    "on: lower it."
                )
            return hold_out(size if size < 1 else size / n_rows)
        # The least share that bounds all the levels, or else at least the usual ones.
        splits = [hold_out(0.25)]
        if _least_stratum(data, splits[0][1]) < rows_needed(self.quantiles_):
            splits += map(hold_out, np.linspace(0.26, 0.5, 25))
        sizes = [_least_stratum(data, test) for _, test in splits]
        for needed in (rows_needed(self.quantiles_), _USUAL_ROWS):
            if max(sizes) >= needed:
                return splits[int(np.argmax(np.array(sizes) >= needed))]
        return splits[0]


def _least_stratum(data: Data, rows: Rows) -> int:
    """Count the effective rows of the smallest stratum that could ever have enough."""
    _, codes = factorize(data.X.context["stratum"].tolist())
    sizes = np.bincount(codes)
    large = np.flatnonzero(sizes >= min(2 * _USUAL_ROWS, sizes.max()))
    weight, ratios = data.weight[rows], data.X.context["ratio"]

    def size(code: int) -> int:
        held_out, whole = weight[codes[rows] == code], ratios[codes == code]
        if not (len(held_out) and whole.any()):
            return 0
        # Of the whole stratum, or the choice would keep the heaviest rows out.
        return effective_rows(held_out) * effective_rows(whole) // len(whole)

    return min(map(size, large.tolist()))


def _check_shift(ratios: FloatArray) -> None:
    if not ratios.any():
        raise ValueError(
            "density_ratio is zero on all the calibration rows, so they tell nothing "
            "of the test rows."
        )
    if (n_rows := effective_rows(ratios)) < min(_USUAL_ROWS, len(ratios) / 2):
        warn_user(
            f"density_ratio leaves an effective sample of {n_rows} of the "
            f"{len(ratios)} calibration rows, so the bounds are erratic or infinite. "
            "Calibrate on more rows like the test rows."
        )
