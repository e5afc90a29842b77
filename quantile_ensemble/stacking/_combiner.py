"""The combiner: the stack's last two stages, on forecasts that were made elsewhere."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from sklearn.utils import Tags

from quantile_ensemble._estimator.docstrings import with_shared_parameters
from quantile_ensemble._estimator.parameters import Columns, Count, Regressor
from quantile_ensemble._estimator.request import FitRequest
from quantile_ensemble._estimator.traits import Traits
from quantile_ensemble._interop.parts import check_metadata, configure, ready_to_fit
from quantile_ensemble._labelled.frames import forecast_frame
from quantile_ensemble._labelled.layout import TableLayout
from quantile_ensemble._labelled.reading import ForecastColumns
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import interpolate
from quantile_ensemble._tables.containers import check_table, listed
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Table
from quantile_ensemble.aggregators._forecasts import MemberForecasts
from quantile_ensemble.forecasting._timeline import Timeline
from quantile_ensemble.stacking._calibrate import self_check
from quantile_ensemble.stacking._combine import Doubt
from quantile_ensemble.stacking._ensemble import Ensemble
from quantile_ensemble.stacking._presets import combiner_aggregator
from quantile_ensemble.stacking._stored import Learner

# As evidence against the models' median.
_ROWS_LIKE_A_WINDOW = 30


@with_shared_parameters
@dataclass(eq=False, repr=False)
class ForecastCombiner(Ensemble):
    """Anyone's forecasts, combined under learned weights and calibrated.

    X is a table whose columns say the model and the level, such as "xgboost_q0.1" or
    "AutoETS-lo-80". Its other columns are features, on which the weights may depend.
    Models may have different levels, gaps, or only a point forecast. The forecasts
    must be of rows that the models did not learn from. See :doc:`/reference/combiner`.

    Parameters
    ----------
    aggregator : aggregator, default=None
        What combines the models. None means ``DeepQuantileAggregator()``, trained more
        cautiously under ``time`` or ``series``.
    time : str, int or list of them, default=None
        The column of the time that each row forecasts, such as "ds". The result is then
        checked on later rows than it was learned from.
    series : str, int or list of them, default=None
        The column or columns that name each row's series, such as "unique_id". Series
        of any size then count alike.
    origin : str or int, default=None
        The column of the time at which each forecast was made, such as "cutoff". The
        weights may then depend on the step ahead. A table to predict may lack it.
    self_check : bool or "auto", default="auto"
        Whether to check the result on held-out rows. If the best model or the models'
        median is clearly better, the combiner predicts that instead. If the quantiles
        clearly miss their levels, it recalibrates them, and warns if that fails.
        "auto" checks DQA and the global and local aggregators, and no other.
    quantiles : array-like of float, default=None
        The levels to fit. None means all those that any model gives, or 0.01, 0.02,
        ..., 0.99 for point forecasts and for a matrix with no names.
    %(n_models)s
    %(bounds)s
    %(merge_duplicates)s
    %(point)s
    %(random_state)s

    Attributes
    ----------
    layout_ : TableLayout
        Print it to see each model's levels, and what the other columns were taken for.
    aggregator_ : aggregator
        The fitted aggregator.
    oof_scores_ : dict of str to float
        Each model's pinball loss on the rows that checked the result. With ``series``
        it is in units of each series' usual width. For more, see
        :func:`~quantile_ensemble.inspection.leaderboard`.
    selected_ : str
        What the combiner predicts: "aggregator", "median" or the name of a model.
    recalibrated_ : bool
        Whether the self-check recalibrated the quantiles.

    Examples
    --------
    >>> import pandas as pd
    >>> y = np.arange(100.0)
    >>> x = y + np.random.default_rng(0).normal(size=(2, 100))
    >>> X = pd.DataFrame({"a-lo-80": x[0] - 1, "a-hi-80": x[0] + 1, "b": x[1]})
    >>> combiner = ForecastCombiner(random_state=0).fit(X, y)
    >>> combiner.layout_
    a  levels 0.1, 0.9
    b  a point forecast
    >>> combiner.predict_frame(X).columns.tolist()
    ['combined', 'combined-lo-80', 'combined-hi-80']
    """

    aggregator: Regressor | None = None
    _: KW_ONLY
    time: Columns | None = None
    series: Columns | None = None
    origin: Columns | None = None
    n_models: Count | None = None

    def predict_frame(self, X: Table) -> Table:
        """Predict a table in the layout that came in, of a model named "combined".

        Parameters
        ----------
        X : table of shape (n_samples, n_features)
            The models' forecasts.

        Returns
        -------
        data frame
            Any columns of the series, the time, the origin and the target, and then
            the quantiles at ``quantiles_``. It is of X's library, or else of pandas.
        """
        q, knows_median = self.predict_quantiles(X), len(self.quantiles_) > 1
        point = self.predict(X) if knows_median or self.quantiles_[0] == 0.5 else None
        layout = replace(self.layout_, levels=self.quantiles_)
        return forecast_frame(check_table(X), self.schema_, layout, q, point)

    def _fit(
        self, data: Data, request: FitRequest, rng: np.random.Generator
    ) -> Forecasts:
        self.layout_ = data.X.schema.layout or self._layout_as_a_part(data)
        aggregator = ready_to_fit(self._configured(len(self.layout_.models)), rng, 1)
        check_metadata(aggregator, data)
        learner = Learner(aggregator, self.layout_, self.quantiles_, request, rng)
        self._encoder_, self.aggregator_, held_out = learner.fit(data)
        combined, units, y = learner.validate(data) or held_out
        self.oof_scores_ = combined.members.scores()

        doubt = Doubt.of(
            min(learner.n_windows(data.X), len(data) / _ROWS_LIKE_A_WINDOW),
            learner.n_windows(combined.members.rows.X),
        )
        calibrators = self_check(doubt.tolerance, within_segments=not self.layout_.keys)
        calibrators = calibrators if self._is_checked() else []
        result = self._select_and_calibrate(combined, calibrators, doubt).result
        if self.layout_.time:
            self._timeline_ = Timeline.of(data.X, self.layout_.series)
        rows = data.X.positions_of(combined.members.rows.X)
        return result._replace(y=y, q=units.restore(result.q), rows=rows)

    def _layout_as_a_part(self, data: Data) -> TableLayout:
        """Read the columns now, since an outer model has read the table for many."""
        if self.origin is not None:
            raise ValueError(
                "a combiner with origin= cannot be a part of this model. Use it alone, "
                "or in SplitCQR or QuantileTracker."
            )
        return self._traits().roles.arrange(replace(data, groups=None)).X.schema.layout

    def _configured(self, n_models: int) -> Estimator:
        aggregator = self._param_or_default("aggregator")
        return configure(aggregator, self.quantiles_, n_models=n_models)

    def _param_or_default(self, name: str) -> Estimator:
        if name == "aggregator" and self.aggregator is None:
            return combiner_aggregator(
                has_series=(self.time, self.series) != (None, None)
            )
        return super()._param_or_default(name)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.origin is not None and not (
            len(listed(self.origin)) == len(listed(self.time)) == 1
        ):
            raise ValueError(
                "origin needs time, and each must be one column, such as time='ds' "
                f"and origin='cutoff'; got {self.time!r} and {self.origin!r}."
            )
        if self.series is not None and getattr(self.aggregator, "bounds", None):
            raise ValueError(
                "With series, the aggregator works in each row's own units, so set "
                "bounds on the combiner."
            )

    def _traits(self) -> Traits:
        return replace(
            super()._traits(),
            roles=ForecastColumns(
                self.time, self.series, self.origin, self.n_models, self.quantiles
            ),
            merges_duplicates=self.time is None,
        )

    def _predict_levels(self, X: TypedTable, levels: FloatArray) -> FloatArray:
        members, units = self._encoder_.transform(X)
        return units.restore(self._combine(members, X, levels))

    def _member_forecasts(self, X: TypedTable) -> MemberForecasts:
        return self._encoder_.transform(X)[0]

    def _forecast_member(
        self, name: str, X: TypedTable, levels: FloatArray
    ) -> FloatArray:
        members, units = self._encoder_.transform(X)
        q = units.restore(members.filled[:, members.names.index(name)])
        return interpolate(q, self.quantiles_, levels)

    def _feature_names(self, input_names: list[str]) -> list[str]:
        return self._encoder_.feature_names(input_names)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # Weights on the simplex cannot leave the range of the checks' random columns.
        tags.regressor_tags.poor_score = True
        return tags
