"""Time the weekly command on a simulated hub of ten million rows, in CSV files."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv
from scipy.stats import norm

from benchmarks.store import print_table

LEVELS = np.r_[0.01, 0.025, np.arange(1, 20) / 20, 0.975, 0.99]
LOCATIONS, HORIZONS = [f"{code:02}" for code in range(1, 54)], [0, 1, 2, 3]
N_MODELS, N_PER_ROUND, N_VERSIONS = 70, 24, 20
REPLAY = """
import sys, pandas
from quantile_ensemble import hub
observed = pandas.read_csv(sys.argv[1] + "/target-data/time-series.csv", dtype=str)
hub.ensemble(hub.read_forecasts(sys.argv[1]), observed, progress=False)
"""


def write_config(root: Path, weeks: np.ndarray) -> None:
    """Write a tasks.json with one target."""
    values = {
        "reference_date": weeks.tolist(),
        "target": ["admissions"],
        "horizon": HORIZONS,
        "location": LOCATIONS,
        "target_end_date": weeks.tolist(),
    }
    quantile = {
        "output_type_id": {"required": LEVELS.tolist()},
        "value": {"type": "double"},
    }
    task = {
        "task_ids": {name: {"optional": each} for name, each in values.items()},
        "output_type": {"quantile": quantile},
    }
    kind = {"round_id_from_variable": True, "round_id": "reference_date"}
    (root / "hub-config").mkdir()
    tasks = {"rounds": [kind | {"model_tasks": [task]}]}
    (root / "hub-config" / "tasks.json").write_text(json.dumps(tasks))


def write_hub(root: Path, n_rounds: int) -> tuple[str, int]:
    """Write a hub whose outcomes are often revised. Return its last round and rows."""
    rng, n_weeks = np.random.default_rng(0), n_rounds + N_VERSIONS + 4
    weeks = (np.datetime64("2023-10-07") + 7 * np.arange(n_weeks)).astype(str)
    write_config(root, weeks)
    truth = np.exp(
        rng.normal(5, 1, len(LOCATIONS)) + np.sin(np.arange(n_weeks) / 5)[:, None]
    )
    week, place, lag = np.indices((n_rounds + 3, len(LOCATIONS), N_VERSIONS)).reshape(
        3, -1
    )
    (root / "target-data").mkdir()
    pd.DataFrame(
        {
            "as_of": weeks[week + lag + 1],
            "target_end_date": weeks[week],
            "location": np.take(LOCATIONS, place),
            "observation": truth[week, place] * (1 - 0.1 / (lag + 1)),
        }
    ).to_csv(root / "target-data" / "time-series.csv", index=False)

    horizon, place, level = np.indices((4, len(LOCATIONS), len(LEVELS))).reshape(3, -1)
    errors, scores = rng.uniform(0.1, 0.4, N_MODELS), norm.ppf(LEVELS)[level]
    for week, date in enumerate(weeks[:n_rounds]):
        columns = {
            "reference_date": [date] * len(level),
            "target": ["admissions"] * len(level),
            "horizon": horizon,
            "location": np.take(LOCATIONS, place),
            "target_end_date": weeks[week + horizon],
            "output_type": ["quantile"] * len(level),
            "output_type_id": LEVELS[level],
        }
        table = pa.table(columns)
        for model in rng.choice(N_MODELS, N_PER_ROUND, replace=False):
            noise = rng.normal(0, errors[model], (4, len(LOCATIONS)))[horizon, place]
            values = truth[week + horizon, place] * np.exp(noise + 0.2 * scores)
            folder = root / "model-output" / f"team-m{model}"
            folder.mkdir(parents=True, exist_ok=True)
            path = folder / f"{date}-{folder.name}.csv"
            csv.write_csv(table.append_column("value", pa.array(values)), path)
    return weeks[n_rounds - 1], n_rounds * N_PER_ROUND * len(level)


def measure(*arguments: str) -> dict[str, float]:
    """Run Python in a process of its own, and return what that cost."""
    start = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.DEVNULL
    ) as run:
        _, status, usage = os.wait4(run.pid, 0)
    if status:
        raise RuntimeError(f"python {' '.join(arguments)} failed.")
    return {
        "seconds": time.perf_counter() - start,
        "CPU seconds": usage.ru_utime + usage.ru_stime,
        "peak GiB": usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20),
    }


def main() -> None:
    """Write the hub to a temporary folder, and time each way of using it."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=86)
    args, command = parser.parse_args(), ["-m", "quantile_ensemble.hub"]
    with tempfile.TemporaryDirectory() as root:
        date, n_rows = write_hub(Path(root), args.rounds)
        table = {
            "read_forecasts, and a replay of all rounds": measure("-c", REPLAY, root),
            "the command score": measure(*command, "score", root),
            "the command ensemble": measure(
                *command,
                "ensemble",
                root,
                "--round",
                date,
                "--model-id",
                "hub-ensemble",
            ),
        }
    print_table(f"{n_rows:,} rows", pd.DataFrame(table).T, ".1f")


if __name__ == "__main__":
    main()
