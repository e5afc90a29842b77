"""Find out by timing how many rows a fit can get through before its deadline.

Nothing is assumed of the machine, the table or the model. One that watches the clock
also takes fewer steps or trees.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from quantile_ensemble._estimator import deadline
from quantile_ensemble._typing import FloatArray, Rows

FIRST_ROWS = 1000
_MIN_GROWTH, _MAX_GROWTH = 1.3, 8  # From one sample to the next.
# The share of its time that a fit is planned to take. One that watches the clock is
# timed at its shortest, and needs the rest for its loops.
_PLANNED, _PLANNED_IF_SHORTENED = 0.8, 0.3
_MAX_POWER = 3  # No fit's time grows faster than the cube of the rows.


class Attempt(NamedTuple):
    """A fit on some of the rows."""

    result: Any
    n_rows: int
    seconds: float
    is_shortened: bool

    def describe(self, n_rows: int) -> str:
        """Say how it falls short of a whole fit on so many rows, if it does."""
        notes = ["fewer steps or trees"] * self.is_shortened
        if self.n_rows < n_rows:
            notes.insert(0, f"{self.n_rows:,} of {n_rows:,} rows")
        return ", ".join(notes)


def fit_in_time(fit: Callable[[int], Any], n_rows: int) -> Attempt:
    """Time the shortest fit on more and more rows, then spend the time that is left."""

    def attempt(size: int, seconds: float) -> Attempt:
        started = deadline.now()
        try:
            with deadline.until(started + seconds) as own:
                result = fit(size)
        except ValueError:
            # Another library's model may need more rows, or all of the categories.
            if size == n_rows:
                raise
            return attempt(min(_MAX_GROWTH * size, n_rows), seconds)
        return Attempt(result, size, deadline.now() - started + 1e-9, own.has_shortened)

    if n_rows <= FIRST_ROWS:
        return attempt(n_rows, _PLANNED * deadline.seconds_left())
    timed = [attempt(FIRST_ROWS, 0)]
    while True:
        last, left = timed[-1], deadline.seconds_left()
        sizes = np.unique(np.geomspace(last.n_rows, n_rows, 100).round().astype(int))
        seconds = _expected_seconds(timed, sizes)
        planned = left * (_PLANNED_IF_SHORTENED if last.is_shortened else _PLANNED)
        best = max(int(np.sum(seconds <= planned)) - 1, 0)
        size, growth = int(sizes[best]), sizes[best] / last.n_rows
        # A first timing is mostly fixed costs, so it understates how far one can go.
        is_settled = size == n_rows or (len(timed) > 1 and growth < _MAX_GROWTH)
        is_stuck = growth < _MIN_GROWTH and (size < n_rows or growth == 1)
        if last.is_shortened and (is_settled or is_stuck):
            for_loops = left - seconds[best] / 2  # Part of its work comes after them.
            return attempt(size, for_loops) if left > seconds[best] else last
        if is_stuck:
            return last
        if last.is_shortened:  # It is only a timing, so it must leave most of the time.
            size = max(size // 2, int(_MIN_GROWTH * last.n_rows))
        timed = [last, attempt(min(size, _MAX_GROWTH * last.n_rows), 0)]


def _expected_seconds(timed: list[Attempt], sizes: Rows) -> FloatArray:
    """Extrapolate the last one or two timings to more rows."""
    before, last = timed[0], timed[-1]
    growth = sizes / last.n_rows
    if before is last:  # Of a model that does not watch the clock, fear the worst.
        return last.seconds * growth ** (1 if last.is_shortened else _MAX_POWER)
    power = math.log(last.seconds / before.seconds, last.n_rows / before.n_rows)
    if power > 1:  # It may still be rising.
        return last.seconds * growth ** min(1.5 * power - 0.4, _MAX_POWER)
    # A fixed cost and one for each row, which noise must not be allowed to hide.
    varying = (1 - before.seconds / last.seconds) / (1 - before.n_rows / last.n_rows)
    return last.seconds * (1 + max(varying, 0.3) * (growth**1.1 - 1))
