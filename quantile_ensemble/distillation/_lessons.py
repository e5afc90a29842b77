"""The rows that the net learns from and is judged on, with the teacher's answers."""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from quantile_ensemble._estimator.rows import chunks
from quantile_ensemble._interop.member import forecast
from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.levels import (
    FAR_LEVELS,
    add_levels,
    check_grid,
    interpolate,
    nearest,
)
from quantile_ensemble._maths.sampling import some_of
from quantile_ensemble._preprocessing.encoding import TableEncoder
from quantile_ensemble._splits import holdouts
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._typing import Estimator, FloatArray, Rows, Split
from quantile_ensemble.distillation._perturbing import perturb

# The teacher's distribution is taken to be its quantiles at these levels, each with
# the probability of the levels that are nearest to it.
LEVELS = add_levels(check_grid(None), FAR_LEVELS)
PROBABILITIES = np.diff(np.r_[0, (LEVELS[1:] + LEVELS[:-1]) / 2, 1])
_MAX_REAL_ROWS = 100_000
_MAX_EXAM_ROWS, _MAX_VALIDATION_ROWS = 5000, 1000
_MAX_DRAWS, _DRAWS_PER_ROW = 25_000, 20


class Exam(NamedTuple):
    """Perturbed rows that the net does not train on."""

    X: TypedTable
    q: FloatArray  # The teacher's, at LEVELS.
    weight: FloatArray

    def beside_draws(
        self, q: FloatArray, levels: FloatArray, rng: np.random.Generator
    ) -> Forecasts:
        """Set some quantiles of these rows beside targets that the teacher draws."""
        rows = np.arange(len(q)).repeat(min(_MAX_DRAWS // len(q), _DRAWS_PER_ROW))
        return Forecasts(_draw(self.q, rows, rng), q[rows], levels, self.weight[rows])

    def excess_loss(self, q: FloatArray, levels: FloatArray) -> float:
        """Return by what share some quantiles' expected loss exceeds the teacher's."""
        own, best = map(
            partial(self._expected_loss, levels),
            (q, interpolate(self.q, LEVELS, levels)),
        )
        rounding = 1e-12 * np.abs(self.q).mean() or 1.0
        return float(max(own - best, 0) / max(best, rounding))

    def coverage(self, intervals: FloatArray) -> float:
        """Return the teacher's probability inside some intervals."""
        low, high = intervals[:, :1], intervals[:, 1:]
        inside = (low <= self.q) & (self.q <= high)
        return float(np.average(inside @ PROBABILITIES, weights=self.weight))

    def _expected_loss(self, levels: FloatArray, q: FloatArray) -> float:
        losses = [Forecasts(y, q, levels, None).row_losses() for y in self.q.T]
        return float(np.average(PROBABILITIES @ losses, weights=self.weight))


class Lessons(NamedTuple):
    """The training rows, and then the perturbed ones."""

    features: FloatArray
    q: FloatArray  # The teacher's, at LEVELS.
    y: FloatArray  # Observed, or for a perturbed row drawn from the teacher.
    weight: FloatArray
    split: Split
    exam: Exam

    @classmethod
    def of(
        cls,
        teacher: Estimator,
        data: Data,
        encoder: TableEncoder,
        settings: Any,
        rng: np.random.Generator,
    ) -> Self:
        """Perturb the rows, each on its side of the split, and ask the teacher."""
        data = data.thinned(_MAX_REAL_ROWS)
        n_real, n_perturbed = len(data), settings.n_perturbed
        train, held_out = np.arange(n_real), np.arange(0)
        if settings.validation_fraction is not None:
            train, held_out = holdouts(settings.validation_fraction, 1, data, rng)[0]
        n_exam = min(n_perturbed // 8 + 1, _MAX_EXAM_ROWS)
        origins = np.r_[
            _repeat(train, n_perturbed, rng),
            _repeat(held_out if len(held_out) else train, n_exam, rng),
        ]
        features = encoder.transform(data.X)
        perturbed = perturb(data.X, features, origins, train, rng)
        q = _ask(teacher, perturbed)
        y = _draw(q, np.arange(len(q)), rng)
        weight = data.weight[origins]
        learned, exam = np.split(np.arange(len(origins)), [n_perturbed])
        if len(held_out):
            held_out = some_of(np.r_[held_out, n_real + exam], _MAX_VALIDATION_ROWS)
        return cls(
            np.vstack([features, encoder.transform(perturbed)]),
            np.vstack([_ask(teacher, data.X), q]),
            np.r_[data.y, y],
            np.r_[data.weight, weight],
            (np.r_[train, n_real + learned], held_out),
            Exam(perturbed.take(exam), q[exam], weight[exam]),
        )


def _repeat(rows: Rows, size: int, rng: np.random.Generator) -> Rows:
    return np.resize(rng.permutation(rows), size)


def _draw(q: FloatArray, rows: Rows, rng: np.random.Generator) -> FloatArray:
    """Draw a target for each of some rows, at levels that are spread evenly."""
    at = (rng.permutation(len(rows)) + 0.5) / len(rows)
    return q[rows, nearest(LEVELS, at)]


def _ask(teacher: Estimator, X: TypedTable) -> FloatArray:
    parts = (part for _, part in chunks(X, len(LEVELS)))
    return np.vstack([np.sort(forecast(teacher, p, LEVELS)) for p in parts])
