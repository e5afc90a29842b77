"""Choose the members of an ensemble, by their metadata and the coordinator's word."""

from pathlib import Path
from typing import Any

import yaml

from quantile_ensemble._warnings import warn_user
from quantile_ensemble.hub._columns import some

_FLAGS = ("ensemble_of_hub_models", "baseline", "is_baseline", "baseline_model")


def read_metadata(root: Path) -> dict[str, dict[str, Any]]:
    """Return each model's metadata, and name the files that cannot be read."""
    metadata = {}
    for path in sorted((root / "model-metadata").glob("[!.]*.y*ml")):
        try:
            fields = yaml.safe_load(path.read_bytes())
            if not isinstance(fields, dict):
                raise ValueError("it has no fields")
        except (OSError, ValueError, yaml.YAMLError) as error:
            warn_user(f"{path} cannot be read, so its flags are unknown: {error}")
            fields = {}
        metadata[path.stem] = fields
    return metadata


def reasons_to_exclude(
    model_ids: list[str],
    metadata: dict[str, dict[str, Any]],
    exclude: list[str],
    include: list[str],
) -> dict[str, str]:
    """Return the models to leave out, each with its reason."""
    if unknown := sorted({*exclude, *include} - set(model_ids)):
        warn_user(f"No model is named {some(unknown)}. Check the spelling.")
    reasons = {
        name: flag
        for name in model_ids
        for flag in _FLAGS
        if str(metadata.get(name, {}).get(flag)).lower() == "true"
        and name not in include
    }
    return reasons | {name: "--exclude" for name in model_ids if name in exclude}
