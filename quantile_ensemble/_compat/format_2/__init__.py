"""All that is known of pickles in format 2. Each old object becomes a current one."""

from quantile_ensemble._compat.format_2 import (
    conformal,
    models,
    online,
    postprocessing,
    tables,
)
from quantile_ensemble._estimator.formats import UPGRADES
from quantile_ensemble._typing import Estimator


def install() -> None:
    """Make the old names importable, and register the upgrade."""
    tables.install()
    models.install()
    postprocessing.install()
    conformal.install()
    UPGRADES[2] = _upgrade


def _upgrade(estimator: Estimator) -> None:
    if "quantiles_" in (state := estimator.__dict__):
        models.upgrade(state)
        postprocessing.upgrade(state)
        conformal.upgrade(state)
        online.upgrade(state)
