"""The Gaussian process's kernel, and how its hyperparameters are learned."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky
from scipy.linalg.lapack import dpotri
from scipy.optimize import OptimizeResult, minimize

from quantile_ensemble._estimator import deadline
from quantile_ensemble._typing import FloatArray

# The spread of the log length scales around their mean, before any data.
_LENGTH_PRIOR = 1.0
_MIN_NOISE = 1e-8


@dataclass(frozen=True, eq=False)
class Kernel:
    """signal · Matérn 3/2 + slope · x·x' + 1, with a length scale for each column."""

    length_scales: FloatArray
    signal: float
    slope: float
    noise: float
    jitter: float = 1e-7  # The default is that of kernels that earlier versions saved.

    def __call__(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """Return the covariances of rows of shapes (..., n, d) and (..., m, d)."""
        r = self.distances(a, b)
        covariance = np.exp(-r)
        r += 1  # In place, as these arrays are most of a prediction's time.
        r *= self.signal
        covariance *= r
        np.matmul(self.slope * a, b.swapaxes(-1, -2), out=r)
        r += 1
        covariance += r
        return covariance

    def variances(self, rows: FloatArray) -> FloatArray:
        """Return the prior variance of the noiseless function at each row."""
        return self.signal + self.slope * (rows**2).sum(axis=-1) + 1

    def noisy(self, rows: FloatArray, weight: FloatArray) -> FloatArray:
        """Return the covariance of the targets, whose noise falls with their weight."""
        covariance, diagonal = self(rows, rows), np.arange(rows.shape[-2])
        covariance[..., diagonal, diagonal] += self.noise / weight + self.jitter
        return covariance

    def distances(self, a: FloatArray, b: FloatArray) -> FloatArray:
        """Return the distances between rows, in length scales and times √3."""
        a, b = (rows * (np.sqrt(3) / self.length_scales) for rows in (a, b))
        squares = (-2 * a) @ b.swapaxes(-1, -2)
        squares += (a**2).sum(axis=-1)[..., :, None]
        squares += (b**2).sum(axis=-1)[..., None, :]
        return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def cholesky_factor(covariance: FloatArray) -> FloatArray:
    """Return the lower Cholesky factor, adding to the diagonal until there is one."""
    jitter = 1e-12 * np.trace(covariance) / len(covariance)
    while True:
        try:
            return cholesky(covariance, lower=True)
        except LinAlgError:
            covariance = covariance + (jitter := 100 * jitter) * np.eye(len(covariance))


def learn_kernel(
    blocks: list[tuple[FloatArray, FloatArray, FloatArray]], max_iter: int
) -> Kernel:
    """Maximize the marginal likelihood of independent blocks of (rows, y, weight)."""
    n_columns = blocks[0][0].shape[1]
    size = max(float(blocks[0][0].var(axis=0).sum()), 1.0)
    start = np.log(np.r_[np.full(n_columns, 1.5 * np.sqrt(size)), 1, 0.1 / size, 0.1])

    def kernel_at(logs: FloatArray) -> Kernel:
        signal, slope, noise = np.exp(logs[-3:]).tolist()
        return Kernel(np.exp(logs[:-3]), signal, slope, noise, _MIN_NOISE)

    def objective(logs: FloatArray) -> tuple[float, FloatArray]:
        parts = [negative_log_likelihood(kernel_at(logs), *block) for block in blocks]
        departure = np.r_[logs[:-3] - logs[:-3].mean(), 0, 0, 0] / _LENGTH_PRIOR
        loss = sum(value for value, _ in parts) + departure @ departure / 2
        return loss, sum(slope for _, slope in parts) + departure / _LENGTH_PRIOR

    lowest = np.r_[np.full(n_columns, -4), -9, -16, np.log(_MIN_NOISE)]
    bounds = list(zip(lowest, np.r_[np.full(n_columns, 9), 9, 3, 2], strict=True))
    options = {"maxiter": max_iter, "maxfun": 2 * max_iter, "ftol": 1e-4}
    found = minimize(
        objective,
        start,
        jac=True,
        bounds=bounds,
        options=options,
        callback=_keep_to_deadline,
    )
    return kernel_at(found.x)


def _keep_to_deadline(intermediate_result: OptimizeResult) -> None:
    if deadline.must_stop():
        raise StopIteration


def negative_log_likelihood(
    kernel: Kernel, rows: FloatArray, y: FloatArray, weight: FloatArray
) -> tuple[float, FloatArray]:
    """Return ½ yᵀK⁻¹y + ½ log |K|, and its gradient in the log hyperparameters."""
    factor = cholesky_factor(kernel.noisy(rows, weight))
    alpha = cho_solve((factor, True), y, check_finite=False)
    loss = y @ alpha / 2 + np.log(factor.diagonal()).sum()
    inverse = dpotri(factor, lower=True)[0]
    # The gradient in any parameter is the sum of this times the kernel's derivative.
    pull = (inverse + np.tril(inverse, -1).T - np.outer(alpha, alpha)) / 2
    r = kernel.distances(rows, rows)
    decayed = kernel.signal * np.exp(-r) * pull
    scaled = rows * (np.sqrt(3) / kernel.length_scales)
    lengths = 2 * (
        decayed.sum(axis=1) @ scaled**2 - (scaled * (decayed @ scaled)).sum(0)
    )
    others = [
        (decayed * (1 + r)).sum(),
        kernel.slope * (rows * (pull @ rows)).sum(),
        kernel.noise * (pull.diagonal() / weight).sum(),
    ]
    return float(loss), np.r_[lengths, others]
