"""How the errors of rows go together, and draws of normal scores that do so too."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from quantile_ensemble._tables.keys import joint_codes
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._totals.effects import (
    GROUPS,
    Effect,
    Places,
    carry,
    links,
)
from quantile_ensemble._typing import FloatArray
from quantile_ensemble._warnings import warn_user

_BLOCK_CELLS = 2**20
# How many times farther ahead, or larger, than in fit a horizon or a group may be.
_MAX_FARTHER, _MAX_LARGER = 2, 5

# Makes so many draws of a part of the scores, with a column for each row.
_Draw: TypeAlias = Callable[[int, np.random.Generator], np.ndarray]


class SegmentError(NamedTuple):
    """The model's own error in the level of each segment, against the other ones."""

    column: int
    values: FloatArray  # In increasing order.
    shares: FloatArray  # Of the training rows.
    variances: FloatArray
    unseen: float = 0.0  # The variance of a level that the model has not learned.


@dataclass(frozen=True, eq=False)
class Dependence:
    """The parts of a row's normal score that it shares. The rest is its own."""

    effects: list[Effect]
    segments: list[SegmentError]
    horizon: float  # The farthest step that was held out.
    largest_group: int  # Zero if the fit got no groups.

    def scores(
        self, places: Places, n_draws: int, rng: np.random.Generator
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield blocks of draws, with a standard normal column for each row."""
        self._warn_of_stretch(places)
        parts = [_shared(effect, places) for effect in self.effects]
        shared = sum(effect.variance for effect in self.effects)
        own = np.float32(max(1 - shared, 0) ** 0.5)
        variance = np.full(len(places), max(shared, 1.0))
        for segment in self.segments:
            draw, added = _level_errors(segment, places)
            parts.append(draw)
            variance += added
        scale = (variance**-0.5).astype(np.float32)
        size = max(_BLOCK_CELLS // len(places), 1)
        for start in range(0, n_draws, size):
            n_here = min(size, n_draws - start)
            scores = own * rng.standard_normal((n_here, len(places)), np.float32)
            for draw in parts:
                scores += draw(n_here, rng)
            yield slice(start, start + n_here), scores * scale

    def _warn_of_stretch(self, places: Places) -> None:
        if (farthest := places.steps.max()) >= _MAX_FARTHER * self.horizon:
            warn_user(
                f"The rows are up to {farthest:.0f} steps ahead, but how errors go "
                f"together was learned only up to {self.horizon:.0f}, so a total's "
                "interval may be too narrow. Fit with a longer horizon or history."
            )

    def needs_groups(self, n_rows: int) -> bool:
        """Tell whether groups matter, and so many rows cannot well be a single one."""
        is_used = any(GROUPS in effect.key for effect in self.effects)
        return is_used and n_rows > _MAX_LARGER * self.largest_group


def _shared(effect: Effect, places: Places) -> _Draw:
    codes, positions = places.codes(effect.key), effect.fading.positions(places.steps)
    cells = joint_codes([codes, positions])
    first = np.unique(cells, return_index=True)[1]
    link = links(codes[first], positions[first])
    news = np.sqrt(effect.variance * (1 - np.r_[0, link] ** 2)).astype(np.float32)
    is_chain = link.any()

    def draw(n_draws: int, rng: np.random.Generator) -> np.ndarray:
        values = news * rng.standard_normal((n_draws, len(news)), np.float32)
        return (carry(values, link) if is_chain else values).take(cells, axis=1)

    return draw


def _level_errors(segment: SegmentError, places: Places) -> tuple[_Draw, FloatArray]:
    """Also return the variance that this adds to each row."""
    column, values, shares, variances, unseen = segment
    alone = places.column(column)
    given, reader = alone.values[:, 0], alone.schema.readers[0]
    codes = values.searchsorted(given).clip(max=len(values) - 1)
    is_known = (values[codes] == given) | (np.isnan(values[codes]) & np.isnan(given))
    if isinstance(reader, Categories):  # Rare and new ones share the last code.
        is_known &= given != len(reader.categories)
    if not is_known.all():
        # Each new segment has a level of its own, after the known ones.
        new = joint_codes([places.codes((column,))[~is_known]])
        codes[~is_known] = len(values) + new
        variances = np.r_[variances, np.full(new.max() + 1, unseen)]
        shares = np.r_[shares, np.zeros(new.max() + 1)]

    def draw(n_draws: int, rng: np.random.Generator) -> np.ndarray:
        errors = np.sqrt(variances) * rng.standard_normal((n_draws, len(shares)))
        # Their mean is the error that all rows share, which is an effect of its own.
        errors = (errors - (errors @ shares)[:, None]).astype(np.float32)
        return errors.take(codes, axis=1)

    added = variances * (1 - 2 * shares) + variances @ shares**2
    return draw, added[codes]
