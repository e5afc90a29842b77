"""Train each kind of net on a GPU, check it against the CPU, and time both."""

import argparse
import pickle
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from sklearn.base import clone
from sklearn.datasets import make_friedman1

import quantile_ensemble as qe
from benchmarks.measure import timed
from benchmarks.store import print_table

# Another device rounds differently and draws other noise, like another seed.
MAX_LOSS_RATIO = 1.15


def cases(n_rows: int) -> Iterator[tuple[str, Any, np.ndarray, np.ndarray]]:
    """Yield each model, with a table for it."""
    X, y = make_friedman1(2 * n_rows, noise=1, random_state=0)
    yield "CGN", qe.ConditionalGaussianRegressor(), X, y
    yield "SQR", qe.SimultaneousQuantileRegressor(), X, y
    yield "DQR", qe.DeepQuantileRegressor(), X, y
    yield (
        "DQR, 512 wide",
        qe.DeepQuantileRegressor(width=512, learning_rate=0.003),
        X,
        y,
    )
    yield "distilled", qe.DistilledQuantileRegressor(qe.LassoQuantileRegressor()), X, y
    stack = qe.StackingQuantileRegressor()
    # Setting a part's parameter makes the defaults' parameters reachable.
    yield "stack", stack.set_params(dqr__verbose=0, aggregator__verbose=0), X, y
    members = {
        "lasso": qe.LassoQuantileRegressor(),
        "trees": qe.LGBMQuantileRegressor(),
    }
    forecasts = np.hstack([qe.cross_val_quantiles(m, X, y) for m in members.values()])
    for kind in (qe.GlobalAggregator, qe.LocalAggregator, qe.DeepQuantileAggregator):
        yield kind.__name__, kind(n_models=len(members)), forecasts, y


def run(model: Any, X: np.ndarray, y: np.ndarray, device: str) -> tuple[float, float]:
    """Return the loss on every other row, and the seconds of a fit on the rest."""
    keys = [key for key in model.get_params() if key.rpartition("__")[2] == "device"]
    model = clone(model).set_params(random_state=0, **dict.fromkeys(keys, device))
    seconds = timed(model.fit, X[::2], y[::2])[1]
    parts = [
        model,
        getattr(model, "aggregator_", 0),
        *getattr(model, "estimators_", []),
    ]
    used = {torch.device(p.device_).type for p in parts if hasattr(p, "device_")}
    if used != {torch.device(device).type}:
        sys.exit(f"{model} trained on {used}, and not on {device}.")
    q = model.predict_quantiles(X[1::2])
    loaded = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(loaded.predict_quantiles(X[1::2]), q)
    return qe.metrics.pinball_loss(y[1::2], q), seconds


def main() -> None:
    """Print the losses and times, and fail if the device is missing or does worse."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--rows", type=int, default=5000)
    args = parser.parse_args()
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        sys.exit(f"Nothing was tested: torch {torch.__version__} finds no CUDA card.")
    # The first use of a device takes seconds.
    qe.DeepQuantileRegressor(max_steps=2, device=args.device).fit(np.eye(9), range(9))
    results = {}
    for name, *case in cases(args.rows):
        (loss, seconds), (cpu_loss, cpu_seconds) = (
            run(*case, device) for device in (args.device, "cpu")
        )
        results[name] = {
            "pinball / the CPU's": loss / cpu_loss,
            "seconds": seconds,
            "seconds on the CPU": cpu_seconds,
        }
    table = pd.DataFrame(results).T
    print_table(args.device, table, ".2f")
    if not (table["pinball / the CPU's"] <= MAX_LOSS_RATIO).all():
        sys.exit(f"Some model is less accurate on {args.device} than on the CPU.")


if __name__ == "__main__":
    main()
