"""What a caller asks of a fit, besides the rows to learn from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quantile_ensemble._estimator.backlog import Backlog
from quantile_ensemble._typing import Rows, Split, Table


@dataclass(frozen=True, eq=False, kw_only=True)
class FitRequest:
    """The defaults ask for an ordinary fit.

    A deadline is not among the fields, since it must also reach a model inside another
    library's Pipeline or search: see ``deadline.py``.
    """

    folds: list[Split] | None = None
    """A partition of the rows. The fit must then forecast each row from the other
    folds. Only a model whose ``fold_counts`` allow that many folds is given one."""

    wanted: Rows | None = None
    """If only some rows need that forecast, these, in order."""

    is_draft: bool = False
    """Whether the model will only be validated and thrown away, so that a rougher fit
    will do."""

    has_few_blocks: bool = False
    """Whether the rows come in a few blocks that err together. One validation set
    would then be mostly luck."""

    is_hard_to_check: bool = False
    """Whether a later stage will correct only gross misses, so that an aggregator must
    see to its own coverage."""

    leaders: Rows | None = None
    """If an aggregator's gate is to see only some of the models, their places."""

    unlabeled: Table = None
    """More rows, with no target, for the crossing penalty."""

    started: float | None = None
    """When the user called ``fit``."""

    head_start: Any = None
    """The first stage of a stack's fit, if its caller did that for several at once."""

    backlog: Backlog = field(default_factory=Backlog)
    """Takes work that new rows need, and the out-of-fold forecasts do not."""

    def for_part(self) -> "FitRequest":
        """Return what a meta-estimator passes on to the models inside it."""
        return FitRequest(is_draft=self.is_draft, has_few_blocks=self.has_few_blocks)

    def wanted_rows(self, n_rows: int) -> Rows:
        """Return the rows whose out-of-fold forecasts are wanted: mostly all."""
        return np.arange(n_rows) if self.wanted is None else self.wanted

    def only_wanted(self, splits: list[Split]) -> list[Split]:
        """Keep only the wanted rows among the test rows of some splits."""
        if self.wanted is None:
            return splits
        return [(train, test[np.isin(test, self.wanted)]) for train, test in splits]
