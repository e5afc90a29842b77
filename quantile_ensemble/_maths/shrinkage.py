"""The means of many small groups, each shrunk as much as the data say."""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import fdtrc

from quantile_ensemble._maths.sampling import effective_counts
from quantile_ensemble._typing import FloatArray, Rows

# No mean is moved by more standard errors than this, since one group may stand out
# among many that are alike (Efron and Morris, 1972).
_MAX_SHRINKAGE = 2.5
# Of a standard normal.
MEAN_DEVIATION = np.sqrt(2 / np.pi)


class Variances(NamedTuple):
    """A one-way analysis of variance, with random effects."""

    within: float
    between: float
    p_value: float  # Of the groups' being all alike.

    @classmethod
    def of(cls, codes: Rows, values: FloatArray, weight: FloatArray) -> Self:
        """Estimate both variances by their moments."""
        if not len(codes):
            return cls(0.0, 0.0, 1.0)
        counts, means = counts_and_means(codes, values, weight)
        n_rows, n_groups = counts.sum(), np.count_nonzero(counts)
        # Each group's rows count as many as they are worth.
        share = weight / np.bincount(codes, weight)[codes].clip(1e-300) * counts[codes]
        inside = share @ (values - means[codes]) ** 2
        across = counts @ (means - counts @ means / n_rows) ** 2
        if n_groups < 2 or n_rows < n_groups + 1 or not across:
            return cls((inside + across) / n_rows, 0.0, 1.0)
        within, mean_square = inside / (n_rows - n_groups), across / (n_groups - 1)
        size = (n_rows - counts @ counts / n_rows) / (n_groups - 1)
        ratio = mean_square / within if within else np.inf
        p_value = float(fdtrc(n_groups - 1, n_rows - n_groups, ratio))
        return cls(within, max(mean_square - within, 0) / size, p_value)

    def shrink(
        self, codes: Rows, values: FloatArray, weight: FloatArray, n_codes: int
    ) -> tuple[FloatArray, FloatArray]:
        """Return each group's expected effect, and its variance, for centred values."""
        counts, means = counts_and_means(codes, values, weight, n_codes)
        signal = counts * self.between
        trust = signal / np.where(signal > 0, signal + self.within, 1)
        most = _MAX_SHRINKAGE * np.sqrt(self.within / counts.clip(1))
        return np.clip(trust * means, means - most, means + most), (
            1 - trust
        ) * self.between


def counts_and_means(
    codes: Rows, values: FloatArray, weight: FloatArray, n_codes: int = 0
) -> tuple[FloatArray, FloatArray]:
    """Return each group's effective number of rows, and its mean."""
    totals = np.bincount(codes, weight, n_codes)
    means = np.bincount(codes, weight * values, n_codes) / np.where(totals, totals, 1)
    return effective_counts(codes, weight, n_codes), means
