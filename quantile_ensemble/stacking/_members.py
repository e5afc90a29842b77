"""A list of named members, whose parameters are reached as ``name__param``."""

from typing import Any, Self

from sklearn.base import clone

from quantile_ensemble._estimator.parameters import Regressor, check_value
from quantile_ensemble._typing import Estimator
from quantile_ensemble.stacking._meta import MetaRegressor


class EditedDefaults(list):
    """A preset's members and the user's changes, which another preset will get too."""

    edits: dict[str, Any]

    def __sklearn_clone__(self) -> "EditedDefaults":
        twin = EditedDefaults(clone(list(self), safe=False))
        twin.edits = clone(self.edits, safe=False)
        return twin


class NamedMembers(MetaRegressor):
    """Make the entries of the ``estimators`` parameter act as parameters themselves."""

    estimators: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the parameters, and with ``deep`` the members and theirs.

        Parameters
        ----------
        deep : bool, default=True
            Whether to include nested parameters.

        Returns
        -------
        dict
            Values by name.
        """
        params = super().get_params(deep)
        for name, member in (
            self.estimators if deep and _is_named(self.estimators) else []
        ):
            params[name] = member
            if hasattr(member, "get_params") and not isinstance(member, type):
                params |= {f"{name}__{k}": v for k, v in member.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters, replace or drop members, and set the members' parameters.

        Parameters
        ----------
        **params
            Values by name. The default members can be reached too.

        Returns
        -------
        self
            The estimator.
        """
        self.estimators = params.pop("estimators", self.estimators)
        direct = self.get_params(deep=False)
        edits = {
            k: params.pop(k) for k in list(params) if k.split("__")[0] not in direct
        }
        plain = {name: params.pop(name) for name in list(params) if name in direct}
        super().set_params(**plain)
        if isinstance(self.estimators, EditedDefaults) and "preset" in plain:
            earlier, self.estimators = self.estimators.edits, None
            names = dict(self._param_or_default("estimators"))
            edits = {
                k: v for k, v in earlier.items() if k.split("__")[0] in names
            } | edits
        if edits and _is_named(members := self._param_or_default("estimators")):
            pairs = [(name, edits.get(name, member)) for name, member in members]
            if self.estimators is None or isinstance(members, EditedDefaults):
                pairs = EditedDefaults(pairs)
                pairs.edits = getattr(members, "edits", {}) | edits
            self.estimators = pairs
            edits = {k: v for k, v in edits.items() if k not in dict(pairs)}
        return super().set_params(**params, **edits)

    def _checked_members(self) -> dict[str, Estimator]:
        """Return the members that are not dropped."""
        pairs = self._param_or_default("estimators")
        if not _is_named(pairs):
            raise ValueError(
                f"estimators must be a list of (name, estimator); got {pairs!r}."
            )
        taken = set(self.get_params(deep=False))
        for name, _ in pairs:
            if name in taken or "__" in name:
                raise ValueError(
                    f"Rename the member {name!r}: a name must be unique, differ from "
                    "the stack's parameters, and hold no '__'."
                )
            taken.add(name)
        members = {name: member for name, member in pairs if member != "drop"}
        if not members:
            raise ValueError("estimators is empty or all dropped: keep at least one.")
        for name, member in members.items():
            check_value(f"The member {name!r}", member, Regressor)
        return members


def _is_named(pairs: Any) -> bool:
    return isinstance(pairs, list | tuple) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 and isinstance(pair[0], str)
        for pair in pairs
    )
