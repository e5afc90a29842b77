"""How the Gaussian process's kernel is learned, from the marginal likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpotri

from quantile_ensemble._estimator import deadline
from quantile_ensemble._preprocessing.embedding import Pieces
from quantile_ensemble._typing import FloatArray, Rows
from quantile_ensemble.models._kernel import (
    Detail,
    Kernel,
    cholesky_factor,
    decay,
    distances,
)

_N_PIECES = 8
_BATCH_ROWS, _N_CLUSTERS = 350, 10
_BATCHES_PER_STEP = 2
# Adam's, in logarithms. The variances that all columns share have farther to go.
_COLUMN_RATE, _SHARED_RATE = 0.35, 0.8
_BETAS = np.array([0.8, 0.9])
# The spread of the logarithms between columns, before any data: see `Logs.by_column`.
_PRIOR = np.array([[1.0], [1.0], [3.0]])
_MIN_NOISE = 1e-8


class Logs(NamedTuple):
    """The logarithms of a kernel's hyperparameters, or a gradient in them."""

    by_column: FloatArray  # Rows: smooth and rough length scales, pieces' variances.
    shared: FloatArray  # The two signals, a factor on the pieces, slope and noise.

    def kernel(self, pieces: Pieces) -> Kernel:
        """Return the kernel that they describe."""
        smooth, rough, variances = np.exp(self.by_column)
        signal, rough_signal, factor, slope, noise = np.exp(self.shared).tolist()
        detail = Detail(rough, rough_signal, pieces, factor * variances)
        return Kernel(smooth, signal, slope, noise, _MIN_NOISE, detail)


def learn_kernel(
    rows: FloatArray,
    y: FloatArray,
    weight: FloatArray,
    n_steps: int,
    rng: np.random.Generator,
) -> Kernel:
    """Climb the marginal likelihood of batches by Adam, at a rate that falls to 0."""
    pieces, n_columns = Pieces(rows, _N_PIECES), rows.shape[1]
    size = max(float(rows.var(axis=0).sum()), 1.0)
    # The rough part starts short, or it would only repeat the smooth one.
    starts = np.log([[1.5 * size**0.5], [0.3 * size**0.5], [1 / n_columns]])
    logs = Logs(starts.repeat(n_columns, 1), np.log([1, 0.3, 0.1, 0.1 / size, 0.1]))
    moments = [np.zeros((*each.shape, 2)) for each in logs]
    # A batch stands for more rows than it has, but they are not independent.
    prior_share = min(_BATCH_ROWS / len(y), 1) ** 0.5
    n_batches = _BATCHES_PER_STEP * n_steps
    for done in range(n_batches):
        kernel = logs.kernel(pieces)
        batch = _neighbourhoods(rows / kernel.length_scales, rng)
        _, slopes = negative_log_likelihood(
            kernel, rows[batch], y[batch], weight[batch]
        )
        departures = logs.by_column - logs.by_column.mean(axis=1, keepdims=True)
        slopes.by_column[:] += prior_share * departures / _PRIOR**2
        rates = np.multiply([_COLUMN_RATE, _SHARED_RATE], 1 - done / n_batches)
        for values, slope, moment, rate in zip(
            logs, slopes, moments, rates, strict=True
        ):
            moment += (1 - _BETAS) * (slope[..., None] ** [1, 2] - moment)
            mean, square = np.moveaxis(moment / (1 - _BETAS ** (done + 1)), -1, 0)
            values -= rate * mean / (np.sqrt(square) + 1e-3)
        logs.shared[-1] = max(logs.shared[-1], np.log(_MIN_NOISE))
        if done + 1 < n_batches and deadline.must_stop():
            break
    return logs.kernel(pieces)


def _neighbourhoods(points: FloatArray, rng: np.random.Generator) -> Rows:
    """Return the rows around a few random ones. Random rows would miss the detail."""
    if len(points) <= _BATCH_ROWS:
        return np.arange(len(points))
    is_taken, size = np.zeros(len(points), bool), _BATCH_ROWS // _N_CLUSTERS
    for r in distances(rng.choice(points, _N_CLUSTERS, replace=False), points):
        is_taken[np.argpartition(np.where(is_taken, np.inf, r), size)[:size]] = True
    return np.flatnonzero(is_taken)


def negative_log_likelihood(
    kernel: Kernel, rows: FloatArray, y: FloatArray, weight: FloatArray
) -> tuple[float, Logs]:
    """Return ½ yᵀK⁻¹y + ½ log |K|, and its gradient."""
    (smooth, rough, linear), detail = kernel.points(rows), kernel.detail
    r, s = distances(smooth, smooth), distances(rough, rough)
    decayed, exponential = decay(kernel.signal, r), decay(detail.signal, s)
    matern = decayed * (1 + r)
    covariance = kernel.add_noise(matern + exponential + linear @ linear.T, weight)
    factor = cholesky_factor(covariance)
    alpha = cho_solve((factor, True), y, check_finite=False)
    loss = y @ alpha / 2 + np.log(factor.diagonal()).sum()
    inverse = dpotri(factor, lower=True, overwrite_c=True)[0]
    # The gradient in any parameter is half the sum of this times K's derivative.
    pull = inverse + inverse.T - np.outer(alpha, alpha)
    pull[np.diag_indices(len(y))] -= inverse.diagonal()

    def lengths(points: FloatArray, tension: FloatArray) -> FloatArray:
        return tension.sum(axis=1) @ points**2 - (points * (tension @ points)).sum(0)

    s[s == 0] = np.inf
    _, slopes, ramps = np.split(
        (linear * (pull @ linear)).sum(axis=0), [1, 1 + rows.shape[1]]
    )
    by_column = [
        lengths(smooth, pull * decayed),
        lengths(rough, pull * exponential / s),
        np.bincount(detail.pieces.columns, ramps, rows.shape[1]) / 2,
    ]
    shared = [
        np.vdot(pull, matern),
        np.vdot(pull, exponential),
        ramps.sum(),
        slopes.sum(),
        kernel.noise * (pull.diagonal() / weight).sum(),
    ]
    return float(loss), Logs(np.array(by_column), np.array(shared) / 2)
