"""Backtests of five forecasters of other libraries, in statsforecast's layout."""

from pathlib import Path

import pandas as pd

from benchmarks.panels import DECILES, Panel, load

N_WINDOWS = 4
COVERAGES = [20, 40, 60, 80]
PRETRAINED = {"Chronos2": "amazon/chronos-2", "Bolt": "amazon/chronos-bolt-small"}
MODELS = ["SeasonalNaive", "AutoETS", "AutoTheta", *PRETRAINED]
# What follows a model's name in the column of each decile.
SUFFIXES = [
    *(f"-lo-{coverage}" for coverage in COVERAGES[::-1]),
    "",
    *(f"-hi-{coverage}" for coverage in COVERAGES),
]


def cached_backtests(name: str, directory: Path) -> pd.DataFrame:
    """Read a set's backtests from a directory, where they are saved on first use."""
    if not (path := directory / f"{name}_backtests.parquet").exists():
        directory.mkdir(parents=True, exist_ok=True)
        panel = load(name)
        windows = [_window(panel, k) for k in range(N_WINDOWS, 0, -1)]
        pd.concat(windows, ignore_index=True).to_parquet(path)
    return pd.read_parquet(path)


def _window(panel: Panel, n_horizons: int) -> pd.DataFrame:
    """Forecast each series with enough history, so many horizons before the end."""
    from statsforecast import StatsForecast, models

    table, keys = panel.table, ["unique_id", "ds"]
    cutoff = (
        table["ds"].drop_duplicates().nlargest(n_horizons * panel.horizon + 1).min()
    )
    past = table[table["ds"] <= cutoff]
    lengths = past.groupby("unique_id")["y"].transform("size")
    past = past[lengths >= max(2 * panel.season, 8)]
    if past.empty:
        return pd.DataFrame()
    classical = [
        getattr(models, name)(season_length=panel.season) for name in MODELS[:3]
    ]
    window = StatsForecast(classical, freq=panel.frequency).forecast(
        df=past, h=panel.horizon, level=COVERAGES
    )
    for name, path in PRETRAINED.items():
        window = window.merge(_pretrained(name, path, past, panel.horizon), on=keys)
    return table.assign(cutoff=cutoff)[[*keys, "cutoff", "y"]].merge(window, on=keys)


def _pretrained(name: str, path: str, past: pd.DataFrame, horizon: int) -> pd.DataFrame:
    from chronos import BaseChronosPipeline

    forecasts = BaseChronosPipeline.from_pretrained(path, device_map="cpu").predict_df(
        past,
        id_column="unique_id",
        timestamp_column="ds",
        target="y",
        prediction_length=horizon,
        quantile_levels=DECILES.tolist(),
    )
    names = {str(q): name + end for q, end in zip(DECILES, SUFFIXES, strict=True)}
    return forecasts[["unique_id", "ds", *names]].rename(columns=names)
