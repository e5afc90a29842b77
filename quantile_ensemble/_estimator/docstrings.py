"""Descriptions of the parameters that several estimators share, written once."""

import inspect
import re
import textwrap
from typing import TypeVar

T = TypeVar("T")
_PARAMETER_LINE = re.compile(r"^(\w+) : .*$", re.MULTILINE)

_SHARED = {
    "predictions": """
        y : array-like of shape (n_samples,)
            The observations.
        q : array-like of shape (n_samples, n_levels)
            The predicted quantiles.
        quantiles : array-like of shape (n_levels,)
            The level of each column. None means 0.01, 0.02, ..., 0.99.""",
    "sample_weight": """
        sample_weight : array-like of shape (n_samples,)
            The weight of each row.""",
    "coverage": """
        coverage : float
            The nominal coverage of the central interval. With ``quantiles=None``, a
            ``q`` of two columns is that interval.""",
    "displayed": """
        estimator : estimator
            A fitted quantile regressor, alone or in a wrapper such as a Pipeline.
        X : table of shape (n_samples, n_features)
            The rows, best those that the model has not seen.
        y : array-like of shape (n_samples,)
            The observations.""",
    "binning": """
        coverage : float
            The nominal coverage of the central interval.
        n_bins : int
            The number of bins for numbers or times. Each category has its own bin.
        name : str
            The name of the points in the legend.""",
    "segments": """
        n_bins : int or "auto"
            The most segments, besides one for missing numbers. "auto" gives up to 30
            values one each, and else cuts numbers or times into 10 with equally many
            rows. Of too many categories, the lightest share the last segment.""",
    "fan": """
        coverages : sequence of float
            The intervals to draw.
        n_bins : int, "auto" or None
            The most bins to pool the rows into. None draws each row's own forecast.
            "auto" does so for up to 30 rows, or 500 of a series or a smooth curve.""",
    "heatmap": """
        kind : {"models", "levels"}
            "models" shows each model's weight at each level. "levels" shows fine
            weights by input and output level, averaged over the models.
        names : sequence of str
            The models' names. None means a stack's own, or numbers.""",
    "ax": """
        ax : matplotlib Axes
            Where to draw. None makes a new figure.""",
    "quantiles": """
        quantiles : array-like of float
            The quantile levels to fit: strictly increasing, inside (0, 1), and at most
            10,000. None means 0.01, 0.02, ..., 0.99.""",
    "random_state": """
        random_state : int, RandomState or None
            Pass an int for the same result in every fit, whatever ``n_jobs``.""",
    "n_jobs": """
        n_jobs : int
            The number of cores to fit on. None means one, and -1 means all.""",
    "verbose": """
        verbose : int
            If positive, show a progress bar.""",
    "cv": """
        cv : int, splitter or list of (train, test) indices
            The folds. An int means shuffled folds, which keep ``groups`` whole.""",
    "bounds": """
        bounds : (low, high)
            Limits of the target, either of which may be None. Predictions are clipped
            to them last. For limits that differ by row, see
            :meth:`~quantile_ensemble.QuantileDistribution.clip`.""",
    "merge_duplicates": """
        merge_duplicates : bool or "auto"
            Whether rows that repeat exactly are merged into weights, so that no copy
            of a validation row is trained on. "auto" does so only if they repeat far
            more often than chance explains. Copies that differ in an identifier or a
            time stamp are kept, on one side of every split, unless this is False. See
            :doc:`/reference/tables`.""",
    "point": """
        point : {"median", "mean"}
            What ``predict`` gives of the predicted distribution.""",
    "conformal": """
        estimator : estimator
            The model, which may be a Pipeline or a search. None means
            ``StackingQuantileRegressor()``. Its ``random_state`` is used if this
            estimator has none.
        quantiles : array-like of float
            The levels to fit. None means the estimator's.
        conformity : {"auto", "scaled", "additive"}
            "scaled" moves each row's quantiles in proportion to its predicted width.
            "additive" moves all rows by as much, as the paper does. "auto" is "scaled",
            except around a model with ``monotonic_cst``, which that would break.
        strata : column, list of columns or callable
            Columns of X, or a function of X that names each row's stratum. Each is
            calibrated separately. One that is too small, unseen or missing gets
            infinite bounds and a warning.""",
    "n_models": """
        n_models : int
            The number p of models. X then holds p·m columns of forecasts, model by
            model, followed by any features (see :func:`stack_forecasts`). A missing
            forecast is NaN. None infers p where the columns clearly rise with the
            levels, and else takes each column for one model's point forecast.""",
    "forest": """
        n_estimators : int or "auto"
            The number of trees. "auto" is 100, and 40 from 5,000 rows up.
        max_depth : int
            The maximum depth of a tree.
        min_samples_split : int or float
            The minimum number of samples in a node that is split.
        min_samples_leaf : int, float or "auto"
            The minimum number of samples in a leaf. "auto" is 5 in a random forest,
            is chosen by validation in extra trees, and grows on large tables to bound
            memory.
        max_features : int, float, "sqrt", "log2", "auto" or None
            The encoded columns that each split chooses from. "auto" is 70% of them,
            and a third from 5,000 rows up.
        bootstrap : bool
            Whether each tree is grown on a resample of the rows.
        max_samples : int or float
            The size of that resample.""",
    "granularity": """
        granularity : {"coarse", "medium", "fine"}
            A weight for each model; for each model and level; or for each model, input
            level and output level.""",
    "initial_weights": """
        initial_weights : {"losses", "equal"}
            Where training starts. "losses" gives less weight to a model with a higher
            loss, if that is clearly better than equal weights.""",
    "head": """
        head : {"separable", "dense"}
            How fine weights are made. "separable" factors them, and is much faster.
            "dense" has an output for each, as the paper does, and is limited to 200
            million parameters.
        balance_rows : bool
            Whether to weigh each row's loss down by the width of its forecasts, so that
            a few wide rows do not decide the weights of all.""",
    "unskew": """
        unskew : bool
            Whether to learn a skewed target on a shifted logarithmic scale.""",
    "embedding": """
        n_bins : int
            The number of bins in each numeric column's piecewise-linear encoding. 1
            switches that encoding off.
        whiten : bool
            Whether to add two kinds of feature: the logarithms of skewed columns, and
            the whitened differences between nearly collinear columns, where those
            predict the target.""",
    "layers": """
        n_layers : int
            The number of hidden layers.
        width : int
            The number of units in a hidden layer.
        activation : {"silu", "relu", "elu"}
            The hidden layers' activation. The paper's is "elu".
        dropout : float
            The share of hidden units that each training step drops.
        weight_decay : float
            AdamW's decoupled weight decay, on the layers' weights.""",
    "training": """
        learning_rate : float
            The peak of the one-cycle schedule, or the rate that an ``LRScheduler``
            among the callbacks starts from.
        batch_size : int or "auto"
            The number of rows in a step. "auto" grows with the number of rows.
        max_steps : int or "auto"
            The maximum number of steps. "auto" grows with the number of rows.
        patience : int or "auto"
            Stop after this many steps without a better validation loss. The best
            weights are restored. "auto" is a third of ``max_steps``, or leaves the
            stopping to an ``EarlyStopping`` among the callbacks.
        validation_fraction : float, "auto" or None
            The share of rows, or of groups, held out to stop early. "auto" is a fifth,
            and less of a large table. None trains on all rows for ``max_steps``.
        n_copies : int or "auto"
            The number of copies to train, each with its own validation rows, and to
            average. "auto" takes several on a small table. In a local aggregator, two
            of every five copies keep global weights.
        callbacks : list of skorch callbacks
            More callbacks for the skorch net that trains the module. Each fit works
            on copies of them, and saves checkpoints in a new folder. An epoch is the
            steps between two validations. See :doc:`/reference/nets`.
        device : str or torch.device
            Where to train. "auto" takes CUDA for a large net, if there is a card that
            works. The fitted model lives on the CPU.""",
    "trained": """
        module_ : torch.nn.Module
            The trained copies, on the CPU.
        history_ : skorch.history.History
            The losses, the learning rate and what callbacks recorded, by epoch.
        validation_losses_ : list of float
            The validation loss before training and after each epoch.
        device_ : str
            Where it trained, such as "cpu" or "cuda:0".""",
    "non_crossing": """
        crossing_penalty : float
            The weight λ of the mean crossing penalty against the mean pinball loss.
        margin : float or "auto"
            The margin δ in units of the target's spread, or the factor δ0 if adaptive.
            "auto" means 0.01.
        adaptive_margin : bool
            Whether the margin between two levels follows the gap between the residuals'
            quantiles.
        isotonic : {"sort", "pava", "minmax"}
            The operator that makes each predicted row non-decreasing.
        end_to_end : bool
            Whether the operator is also applied inside the training loss.""",
}


def with_shared_parameters(item: T) -> T:
    """Replace each ``%(name)s`` line of a docstring by the shared text of that name.

    The shared texts name no defaults: each takes that of the item's own signature.
    """
    if item.__doc__ is None:  # Python can run with docstrings stripped.
        return item
    parameters = inspect.signature(item).parameters  # type: ignore[arg-type]

    def add_default(line: re.Match[str]) -> str:
        parameter = parameters.get(line[1])
        if parameter is None or parameter.default is parameter.empty:
            return line[0]
        return f"{line[0]}, default={parameter.default!r}".replace("'", '"')

    shared = {
        name: _PARAMETER_LINE.sub(add_default, textwrap.dedent(_SHARED[name]).strip())
        for name in re.findall(r"%\((\w+)\)s", item.__doc__)
    }
    item.__doc__ = inspect.cleandoc(item.__doc__) % shared
    return item
