"""Learn the dependence from the normal scores of held-out rows."""

from collections.abc import Callable
from itertools import product

import numpy as np

from quantile_ensemble._maths.forecasts import Forecasts
from quantile_ensemble._maths.normal_scores import expected_scores
from quantile_ensemble._maths.sampling import sample_rows, some_of
from quantile_ensemble._maths.shrinkage import Variances, counts_and_means
from quantile_ensemble._tables.data import Data
from quantile_ensemble._tables.keys import joint_codes
from quantile_ensemble._tables.kinds.categories import Categories
from quantile_ensemble._tables.segments import segment_columns
from quantile_ensemble._tables.typed import TypedTable
from quantile_ensemble._totals.dependence import Dependence, SegmentError
from quantile_ensemble._totals.effects import (
    EVERYWHERE,
    GROUPS,
    LASTING,
    Effect,
    Fading,
    Key,
    Places,
    Timing,
)
from quantile_ensemble._totals.pairs import Pairs
from quantile_ensemble._typing import FloatArray, Rows

# After a lasting effect: a random walk, a memory of four steps, and a single time.
_FADINGS = [LASTING, Fading(power=0.5), Fading(rate=0.25), Fading(rate=1000.0)]
_MAX_ROWS, _ROWS_FOR_SEGMENTS = 30_000, 300
# Of the columns that are tried, and of those that are kept.
_MAX_TRIED, _MAX_KEPT = 40, 4
_P_VALUE = 0.05  # For all that are tried together.


def learn_dependence(
    seen: Forecasts,
    data: Data,
    timing_of: Callable[[TypedTable], Timing | None],
    *,
    is_centred: bool = False,
) -> Dependence:
    """Learn from forecasts that know their rows among those of a fit.

    ``is_centred`` says that the model corrects its bias on these very rows.
    """
    n_centred = _effective_rows(seen.weights if is_centred else data.weight)
    kept, new_weight = sample_rows(_MAX_ROWS, len(seen.y), seen.weight)
    rows = data.take(np.asarray(seen.rows)[kept])
    seen = seen.take(kept)._replace(weight=new_weight)
    places = Places(rows.X, timing := timing_of(rows.X), rows.groups)
    pairs = Pairs(places, seen.weights / seen.weights.sum())

    scores, hidden = expected_scores(seen)
    size = float(seen.mean(scores**2)) or 1.0
    scores, visible = scores / size**0.5, size / (size + float(seen.mean(hidden)))
    bias = float(seen.mean(scores))
    if timing is None:  # In time, the bias is the luck of a window, and an effect.
        scores -= bias
    effects = _effects(pairs, scores, visible)

    # No model knows the mean better than its rows tell it.
    of_mean = 1 / (n_centred * visible)
    of_mean += sum(e.variance * pairs.share(e) for e in effects if _is_luck(e, places))
    noise = max(1 / _effective_rows(seen.weights) - 1 / n_centred, 0)
    of_bias = 0 if is_centred or timing else max(bias**2 - noise, 0) / visible
    groups = np.empty(0) if data.groups is None else data.groups
    return Dependence(
        [*effects, EVERYWHERE._replace(variance=min(of_mean + of_bias, 1.0))],
        [] if timing else _segment_errors(seen, rows.X, data, of_mean, visible),
        float(places.steps.max()),
        int(np.unique(groups, return_counts=True)[1].max(initial=0)),
    )


def _is_luck(effect: Effect, places: Places) -> bool:
    """Tell an effect that new rows draw afresh from a misfit that they meet again."""
    if places.timing is not None:
        return True
    return places.groups is not None and _are_alike(
        places.codes(effect.key), places.codes((GROUPS,))
    )


def _effective_rows(weight: FloatArray) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))


def _effects(pairs: Pairs, scores: FloatArray, visible: float) -> list[Effect]:
    """Fit the effects. Ties at point masses leave a score only partly ``visible``."""
    has_time = pairs.places.timing is not None
    keys = _keys(pairs.places, scores, pairs.weight)
    effects = [
        Effect(*each) for each in product(keys, _FADINGS if has_time else [LASTING])
    ]
    variances = pairs.variances(effects, scores, has_intercept=not has_time)
    # Mehler's series of what a correlation looks like, with one term for all the rest.
    true = np.linspace(0, 1, 201)
    total = np.interp(variances.sum(), visible * true + (1 - visible) * true**3, true)
    return [
        effect._replace(variance=float(variance * total / variances.sum()))
        for effect, variance in zip(effects, variances, strict=True)
        if variance > 0
    ]


def _keys(places: Places, scores: FloatArray, weight: FloatArray) -> list[Key]:
    """Choose the sets of rows that may share an effect."""
    keys: list[Key] = []
    periods = [places.codes(())]
    if timing := places.timing:
        # Even a faint effect of a store adds up over its products.
        keys = list(dict.fromkeys([(), timing.series, *zip(timing.series)]))
        periods.append(times := joint_codes([timing.origins, timing.steps]))
        # What a whole time shares would make every column look like a group.
        scores = scores - counts_and_means(times, scores, weight)[1][times]
    tried = [key for key in _repeating_keys(places) if key not in keys]
    tried += [(GROUPS,)] * (places.groups is not None)
    found: dict[Key, float] = {}
    for key, period in product(tried, periods):
        spread = Variances.of(joint_codes([places.codes(key), period]), scores, weight)
        if spread.p_value < _P_VALUE / len(tried):
            found[key] = max(spread.between, found.get(key, 0))
    columns = sorted(found.keys() - {(GROUPS,)}, key=lambda key: (-found[key], key))
    # The groups come last, since a column that is like them is known for new rows too.
    for key in columns[:_MAX_KEPT] + [(GROUPS,)] * ((GROUPS,) in found):
        if not any(_are_alike(places.codes(key), places.codes(k)) for k in keys):
            keys.append(key)
    return keys


def _are_alike(first: Rows, second: Rows) -> bool:
    return bool(first.max() == second.max() == joint_codes([first, second]).max())


def _repeating_keys(places: Places) -> list[Key]:
    """List the columns whose values repeat, with categories first."""
    X, schema = places.X, places.X.schema
    if X.parsed is None:  # A sparse table that only foreign models read.
        return []
    layout, times = schema.layout, schema.clock.columns if schema.clock else []
    columns = layout.series + layout.features if layout else range(X.shape[1])
    columns = sorted(
        (c for c in columns if c not in times and not schema.readers[c].width),
        key=lambda c: not isinstance(schema.readers[c], Categories),
    )
    keys: list[Key] = [tuple(layout.series)] if layout and layout.series[1:] else []
    return keys + [
        (c,)
        for c in columns[:_MAX_TRIED]
        if len(np.unique(X.values[:, c])) < 0.95 * len(places)
    ]


def _segment_errors(
    seen: Forecasts, X: TypedTable, data: Data, of_mean: float, visible: float
) -> list[SegmentError]:
    """Allow for the levels of segments that the model has learned, each from few rows.

    Forecasts out of fold cannot show those errors, which cancel between the folds.
    """
    centres = seen.q.mean(axis=1)
    noise = visible * float(seen.mean(seen.q.var(axis=1)))
    if not noise:
        return []
    few = X.take(some_of(np.arange(len(centres)), _ROWS_FOR_SEGMENTS))
    tried, found = segment_columns(few)[:_MAX_TRIED], {}
    for column in tried:
        spread = Variances.of(joint_codes([X.values[:, column]]), centres, seen.weights)
        if spread.p_value < _P_VALUE / len(tried):
            found[column] = spread.between / noise
    errors = []
    for column in sorted(found, key=lambda column: -found[column])[: 2 * _MAX_KEPT]:
        values, codes = np.unique(data.X.values[:, column], return_inverse=True)
        shares = np.bincount(codes, data.weight) / len(data)
        # The posterior variance of a level, given the variance of the shrunken ones.
        ratio = of_mean / shares / found[column]
        variances = 2 * of_mean / shares / (1 + np.sqrt(1 + 4 * ratio))
        # A new segment's level is all error, but for what other columns tell of it.
        own = _told_only_by(column, X, centres, seen.weights) / noise
        errors.append(SegmentError(column, values, shares, variances, own))
    return errors


def _told_only_by(
    column: int, X: TypedTable, centres: FloatArray, weight: FloatArray
) -> float:
    """Return the segments' variance, net of numbers and of coarser categories."""
    codes, others = joint_codes([X.values[:, column]]), [np.ones(len(centres))]
    for other, reader in enumerate(X.schema.readers[:_MAX_TRIED]):
        if other == column:
            continue
        if not isinstance(reader, Categories):
            others.append(np.nan_to_num(X.values[:, other]))
        elif (coarser := joint_codes([X.values[:, other]])).max() < codes.max():
            others.append(counts_and_means(coarser, centres, weight)[1][coarser])
    design = np.column_stack(others)
    design /= np.abs(design).max(axis=0).clip(1e-300)
    left = centres - design @ np.linalg.lstsq(design, centres, rcond=None)[0]
    return float(Variances.of(codes, left, weight).between)
