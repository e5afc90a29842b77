"""Tell which rows forecast the same thing."""

import numpy as np

from quantile_ensemble._typing import Rows
from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import (
    DATE_NAMES,
    END_NAMES,
    Key,
    combine,
    count_distinct,
)

_ALWAYS_TASK_COLUMNS = {*DATE_NAMES, *END_NAMES, "target", "location"}


def find_tasks(
    keys: dict[str, Key], models: Rows
) -> tuple[Rows, dict[str, Key], list[str]]:
    """Return each row's task, the keys with a code for each task, and the notes.

    A *note* is a column such as ``location_name``, which only some models fill, and
    which follows from the other columns. It does not tell tasks apart.
    """
    forecasts, rows = combine([*(key.codes for key in keys.values()), models])
    codes, models = {name: key.codes[rows] for name, key in keys.items()}, models[rows]
    optional = [name for name in keys if name not in _ALWAYS_TASK_COLUMNS]
    gappy = {name for name in optional if keys[name].values[0] == ""}
    notes = []
    for name in optional:
        rest = combine([codes[n] for n in keys if n != name and n not in gappy])[0]
        own = codes[name]
        if count_distinct(rest, own) == count_distinct(rest) or (
            count_distinct(rest, models, own) > count_distinct(rest, models)
        ):
            continue  # The models agree, or one of them forecasts several values.
        is_given = own > 0  # The blank is the first label.
        if (
            name in gappy
            and len(keys[name].values) > 2
            and count_distinct(rest[is_given], own[is_given])
            == count_distinct(rest[is_given])
        ):
            filled = np.zeros(rest.max() + 1, dtype=own.dtype)
            filled[rest[is_given]] = own[is_given]
            codes[name] = filled[rest]
            notes.append(name)
            warn_user(
                f"Only some models fill the column {name!r}. It follows from the other "
                "columns, so it does not tell tasks apart. Fill it in, or drop it."
            )
        else:
            warn_user(
                f"The models differ in the column {name!r} where all else is equal, so "
                "their forecasts count as different tasks. If they are not, make the "
                "column agree, or drop it."
            )
    tasks, first = combine(list(codes.values()))
    keys = {name: key._replace(codes=codes[name][first]) for name, key in keys.items()}
    return tasks[forecasts], keys, notes
