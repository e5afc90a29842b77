"""Compare CV+ around the default stack with the plain stack, at nominal 0.8."""

import numpy as np
import pandas as pd
from scipy.stats import gmean

import quantile_ensemble as qe
from benchmarks import datasets
from benchmarks.measure import make_parser, timed
from benchmarks.store import ResultStore, print_table


def main() -> None:
    """Run what the store lacks, and print the table."""
    args = make_parser(__doc__, ["uci", "noisy"]).parse_args()
    store = ResultStore(args.output / "conformal.jsonl")
    for name, seed, (X, y, X_test, y_test) in datasets.each_split(args):
        if store.has(set=name, seed=seed):
            continue
        stack = qe.StackingQuantileRegressor(n_jobs=args.n_jobs, random_state=seed)
        record = {"rows": len(y_test)}
        for kind, model in [("cv_plus", qe.CQRCVPlus(stack)), ("plain", stack)]:
            record[f"{kind}_seconds"] = timed(model.fit, X, y)[1]
            interval = model.predict_interval(X_test)
            record[f"{kind}_coverage"] = qe.metrics.coverage(y_test, interval)
            record[f"{kind}_length"] = qe.metrics.interval_length(y_test, interval)
        store.add(set=name, seed=seed, **record)

    by_set = store.frame().groupby("set", sort=False)
    means = by_set.mean()
    standard_error = np.sqrt(0.8 * 0.2 / by_set["rows"].sum())
    table = {
        "plain coverage": means["plain_coverage"],
        "CV+ coverage": means["cv_plus_coverage"],
        "0.8 minus two standard errors": 0.8 - 2 * standard_error,
        "CV+ length / plain length": means["cv_plus_length"] / means["plain_length"],
    }
    table = pd.DataFrame(table)
    for suite in ("uci", "noisy"):
        own = table[table.index.isin(datasets.SUITES[suite])]
        table.loc[f"{suite}, geometric mean"] = gmean(own)
    slower = gmean(means["cv_plus_seconds"] / means["plain_seconds"])
    print_table(
        f"CV+ around the default stack, in {slower:.1f} times its time",
        table,
        ".2f",
        args.output / "conformal.csv",
    )


if __name__ == "__main__":
    main()
