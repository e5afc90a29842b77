"""The way in to a hub's folder, which needs some optional libraries."""

from importlib.util import find_spec
from os import PathLike
from pathlib import Path

from quantile_ensemble._typing import Table
from quantile_ensemble.hub._config import HubConfig


def require_libraries(*names: str) -> None:
    """Say how to install what is missing."""
    if missing := [name for name in names if find_spec(name) is None]:
        raise ImportError(
            f"Reading a hub's folder needs {' and '.join(missing)}. Run `pip install "
            "pandas pyarrow pyyaml`, or install this package with its `hub` extra."
        )


def read_forecasts(folder: str | PathLike[str]) -> Table:
    r"""Read all the model output of a hub, from CSV and parquet files alike.

    A file that cannot be read is left out, with a warning that names it and the cause.

    Parameters
    ----------
    folder : str or path
        The hub's folder, or its ``model-output``.

    Returns
    -------
    pandas.DataFrame
        The rows of all models and output types, with ``model_id`` from the name of each
        model's folder. Locations are text, spelled as in any ``tasks.json``.
        ``output_type_id`` is text too, unless it holds only numbers.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model = pathlib.Path(folder, "model-output", "team-model")
    ...     model.mkdir(parents=True)
    ...     _ = (model / "2024-01-06-team-model.csv").write_text(
    ...         "reference_date,location,output_type,output_type_id,value\n"
    ...         "2024-01-06,06,quantile,0.5,120\n"
    ...     )
    ...     read_forecasts(folder)[["model_id", "location", "value"]]
         model_id location  value
    0  team-model       06  120.0
    """
    require_libraries("pandas", "pyarrow")
    from quantile_ensemble.hub._files import SubmissionReader, without_categories

    root = Path(folder).absolute()
    config = HubConfig.read(root)
    if root.is_dir() and not (config.rounds or config.output_folder.is_dir()):
        config = HubConfig.read(root.parent)
        if config.output_folder != root:
            config = HubConfig(root, {"model_output_dir": "."}, {})
    reader = SubmissionReader(config)
    return without_categories(reader.read(reader.model_ids(), only_quantiles=False))
