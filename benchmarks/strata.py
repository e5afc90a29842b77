"""Calibrate one fitted model by SplitCQR and by crepes, overall and by stratum."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from crepes import ConformalRegressor
from sklearn.frozen import FrozenEstimator

import quantile_ensemble as qe
from benchmarks.measure import make_parser, timed
from benchmarks.store import print_table

STRATUM = "parttime"


def main() -> None:
    """Print coverage, length and time at 0.9, on thirds of the CPS1988 wages."""
    args = make_parser(__doc__, []).parse_args()
    X = pd.read_csv(args.data_dir / "CPS1988.csv.gz").sample(frac=1, random_state=0)
    y = X.pop("y").to_numpy()
    (X_fit, X_cal, X_new), (y_fit, y_cal, y_new) = (
        [a[i::3] for i in range(3)] for a in (X, y)
    )
    model = qe.LGBMQuantileRegressor(quantiles=[0.05, 0.5, 0.95], random_state=0)
    model.fit(X_fit, y_fit)

    def ours(**params: object) -> np.ndarray:
        wrapper = qe.SplitCQR(FrozenEstimator(model), **params).fit(X_cal, y_cal)
        return wrapper.predict_interval(X_new, 0.9)

    def crepes(by_stratum: bool) -> np.ndarray:
        """Give it the same model's median, and its width as the difficulty."""
        seen, new = (model.predict_quantiles(rows) for rows in (X_cal, X_new))
        bins = [
            rows[STRATUM].to_numpy() if by_stratum else None for rows in (X_cal, X_new)
        ]
        peer = ConformalRegressor().fit(
            y_cal - seen[:, 1], np.ptp(seen, axis=1), bins[0]
        )
        return peer.predict_int(new[:, 1], np.ptp(new, axis=1), bins[1], confidence=0.9)

    methods: dict[str, Callable[[], np.ndarray]] = {
        "SplitCQR, additive": partial(ours, conformity="additive"),
        "SplitCQR": ours,
        "SplitCQR, strata": partial(ours, strata=STRATUM),
        "crepes, normalized": partial(crepes, False),
        "crepes, normalized Mondrian": partial(crepes, True),
    }
    table = {}
    for name, method in methods.items():
        interval, seconds = min((timed(method) for _ in range(3)), key=lambda r: r[1])
        is_covered = pd.Series(y_new).between(*interval.T)
        table[name] = {
            "coverage": is_covered.mean(),
            "worst stratum": is_covered.groupby(X_new[STRATUM].to_numpy()).mean().min(),
            "length": np.diff(interval).mean(),
            "seconds": seconds,
        }
    print_table("At 0.9", pd.DataFrame(table).T, ".3f", args.output / "strata.csv")


if __name__ == "__main__":
    main()
