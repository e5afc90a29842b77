"""Point masses, tails and bounds in format 2."""

from quantile_ensemble._compat.aliases import State, add_module, loads_as, renaming
from quantile_ensemble._maths.point_masses import PointMasses
from quantile_ensemble._maths.shape import DistributionShape
from quantile_ensemble._postprocessing import Postprocessor


def install() -> None:
    """Make the old names importable."""
    add_module("_maths.atoms", Atoms=PointMasses)
    add_module(
        "_maths.law", Law=loads_as(DistributionShape, renaming(atoms="point_masses"))
    )


def upgrade(state: State) -> None:
    """Gather a fitted estimator's post-processing into one object."""
    state["_postprocessor_"] = Postprocessor(
        state["quantiles_"],
        state.pop("_law_"),
        state.pop("_atoms_"),
        state.pop("_model_limits_", Postprocessor.bounds),
        state.pop("_is_direct_", "_calibration_" in state),
    )
