"""Descriptions of the parameters that several estimators share, written once."""

import inspect
import textwrap
from typing import TypeVar

T = TypeVar("T")

_SHARED = {
    "predictions": """
        y : array-like of shape (n_samples,)
            The observations.
        q : array-like of shape (n_samples, n_levels)
            The predicted quantiles.
        quantiles : array-like of shape (n_levels,), default=None
            The level of each column. None means 0.01, 0.02, ..., 0.99.""",
    "sample_weight": """
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row.""",
    "coverage": """
        coverage : float, default=0.8
            The nominal coverage of the central interval. With ``quantiles=None``, a
            ``q`` of two columns is that interval.""",
    "displayed": """
        estimator : estimator
            A fitted quantile regressor, bare or wrapped.
        X : table of shape (n_samples, n_features)
            The rows, best those that the model has not seen.
        y : array-like of shape (n_samples,)
            The observations.""",
    "binning": """
        coverage : float, default=0.8
            The nominal coverage of the central interval.
        n_bins : int, default=5
            The number of bins for numbers or times. Each label has a bin of its own.
        name : str, default="observed"
            The label of the points.""",
    "heatmap": """
        kind : {"models", "levels"}, default="models"
            "models" shows each model's weight at each level. "levels" shows fine
            weights by input and output level, averaged over the models.
        names : sequence of str, default=None
            The models' names. None means a stack's own, or numbers.""",
    "ax": """
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.""",
    "quantiles": """
        quantiles : array-like of float, default=None
            Strictly increasing levels inside (0, 1), at most 10,000. None means 0.01,
            0.02, ..., 0.99.""",
    "random_state": """
        random_state : int, RandomState or None, default=None
            Pass an int for the same result in every fit, whatever ``n_jobs``.""",
    "n_jobs": """
        n_jobs : int, default=None
            The number of cores to fit on. None means one, and -1 means all.""",
    "verbose": """
        verbose : int, default=0
            If positive, show a progress bar.""",
    "cv": """
        cv : int, splitter or list of (train, test) indices, default=5
            The folds. An int means shuffled folds, which keep ``groups`` whole.""",
    "bounds": """
        bounds : (low, high), default=None
            Limits of the target, either of which may be None. Predictions are clipped
            to them last.""",
    "conformal": """
        estimator : estimator, default=None
            The model, bare or wrapped. None means ``StackingQuantileRegressor()``. Its
            ``random_state`` serves if the wrapper has none.
        quantiles : array-like of float, default=None
            The levels to fit. None means the estimator's.
        conformity : {"scaled", "additive"}, default="scaled"
            "scaled" moves each row's quantiles in proportion to its predicted width.
            "additive" moves all rows by as much, as the paper does.
        strata : column, list of columns or callable, default=None
            Columns of X, or a function of X that gives labels. Each stratum is
            calibrated on its own. One that is too small, unseen or missing gets
            infinite bounds and a warning.""",
    "n_models": """
        n_models : int, default=None
            The number p of models. X then holds p·m columns of forecasts, model by
            model, followed by any features (see :func:`stack_forecasts`). An absent
            forecast is NaN. None infers p where the columns clearly rise with the
            levels, and else takes each column for one model's point forecast.""",
    "forest": """
        n_estimators : int or "auto", default="auto"
            The number of trees. "auto" is 100, and 40 from 5,000 rows up.
        max_depth : int, default=None
            The greatest depth of a tree.
        min_samples_split : int or float, default=2
            The least rows in a node that is split.
        min_samples_leaf : int, float or "auto", default="auto"
            The least rows in a leaf. "auto" is 5 in a random forest, is validated in
            extra trees, and grows on large tables to bound memory.
        max_features : int, float, "sqrt", "log2", "auto" or None
            The encoded columns that each split chooses from. "auto" is 70% of them,
            and a third from 5,000 rows up.
        bootstrap : bool
            Whether each tree is grown on a resample of the rows.
        max_samples : int or float, default=None
            The size of that resample.""",
    "granularity": """
        granularity : {"coarse", "medium", "fine"}, default="medium"
            A weight for each model; for each model and level; or for each model, input
            level and output level.""",
    "head": """
        head : {"separable", "dense"}, default="separable"
            How fine weights are made. "separable" factors them, and is much faster.
            "dense" has an output for each, as the paper does, and is limited to 200
            million parameters.
        balance_rows : bool, default=True
            Whether to weigh each row's loss down by the width of its forecasts, so that
            a few wide rows do not decide the weights of all.""",
    "unskew": """
        unskew : bool
            Whether to learn a skewed target on a shifted logarithmic scale.""",
    "embedding": """
        n_bins : int
            The pieces of each numeric column's piecewise-linear encoding. 1 adds none.
        whiten : bool, default=True
            Whether to add the whitened differences between nearly collinear columns,
            where they predict the target.""",
    "layers": """
        n_layers : int
            The number of hidden layers.
        width : int
            The number of units in a hidden layer.
        activation : {"silu", "relu", "elu"}
            The hidden layers' activation. The paper's is "elu".
        dropout : float, default=0.0
            The share of hidden units that each training step drops.
        weight_decay : float
            AdamW's decoupled weight decay, on the layers' weights.""",
    "training": """
        learning_rate : float
            The peak of the one-cycle schedule.
        batch_size : int or "auto", default="auto"
            The rows in a step. "auto" grows with the number of rows.
        max_steps : int or "auto", default="auto"
            The length of the schedule. "auto" grows with the number of rows.
        patience : int or "auto", default="auto"
            Stop after this many steps without a better validation loss. The best
            weights are restored. "auto" is a third of the schedule.
        validation_fraction : float, "auto" or None, default="auto"
            The share of rows, or of groups, held out to stop early. "auto" is a fifth,
            and less of a large table. None trains on all rows for ``max_steps``.
        n_copies : int or "auto", default="auto"
            The number of copies to train, each with its own validation rows, and to
            average. "auto" takes several on a small table. In a local aggregator, two
            of every five copies keep global weights.
        device : str or torch.device, default="auto"
            Where to train. "auto" takes CUDA if there is one. The fitted model lives
            on the CPU.""",
    "trained": """
        module_ : torch.nn.Module
            The trained copies, on the CPU.
        validation_losses_ : list of float
            The validation loss before training and at each check.""",
    "non_crossing": """
        crossing_penalty : float
            The weight λ of the mean crossing penalty against the mean pinball loss.
        margin : float or "auto"
            The margin δ in units of the target's spread, or the factor δ0 if adaptive.
            "auto" is 0.01, and 0.1 for an aggregator of under 2,000 rows.
        adaptive_margin : bool, default=True
            Whether the margin between two levels follows the gap between the residuals'
            quantiles.
        isotonic : {"sort", "pava", "minmax"}, default="sort"
            The operator that makes each predicted row non-decreasing.
        end_to_end : bool, default=False
            Whether the operator is also applied inside the training loss.""",
}


def with_shared_parameters(item: T) -> T:
    """Replace each ``%(name)s`` line of a docstring by the shared text of that name."""
    if item.__doc__ is not None:  # Python can run with docstrings stripped.
        shared = {name: textwrap.dedent(text).strip() for name, text in _SHARED.items()}
        item.__doc__ = inspect.cleandoc(item.__doc__) % shared
    return item
