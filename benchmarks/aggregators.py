"""Compare DQA's two heads, or QRA's solvers, on the default members' forecasts."""

from typing import Any

import numpy as np
from scipy.stats import gmean
from sklearn.linear_model import QuantileRegressor
from statsmodels.regression.quantile_regression import QuantReg

import quantile_ensemble as qe
from benchmarks import datasets
from benchmarks.measure import make_parser, timed
from benchmarks.store import ResultStore, print_table

N_MEMBERS = 8


class KeepingAggregator(qe.AverageAggregator):
    """Keeps the out-of-fold matrix that a stack hands to its aggregator."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> "KeepingAggregator":
        """Remember the training rows."""
        super().fit(X, y)
        self.training_ = X, y
        return self


def stored_forecasts(stack: Any, data: datasets.Split) -> datasets.Split:
    """Fit a stack's members once, and return the split that an aggregator would see."""
    stack.set_params(aggregator=KeepingAggregator()).fit(data.X_train, data.y_train)
    return datasets.Split(
        *stack.aggregator_.training_, stack.transform(data.X_test), data.y_test
    )


def compare_heads(data: datasets.Split, seed: int) -> dict[str, float]:
    """Return the test pinball and the fit time of each head."""
    record = {}
    for head in ("separable", "dense"):
        model = qe.DeepQuantileAggregator(
            n_models=N_MEMBERS, head=head, random_state=seed
        )
        record[f"{head} (s)"] = timed(model.fit, data.X_train, data.y_train)[1]
        record[f"{head} pinball"] = qe.metrics.pinball_loss(
            data.y_test, model.predict_quantiles(data.X_test)
        )
    return record


def compare_solvers(data: datasets.Split, seed: int) -> dict[str, float]:
    """Time QRA at 99 levels, and three solvers at one level on up to 5,000 rows."""
    record = {
        "QRA, 99 levels (s)": timed(
            qe.QRAAggregator(n_models=N_MEMBERS).fit, *data[:2]
        )[1]
    }
    X, y = data.X_train[:5000, 89 : N_MEMBERS * 99 : 99], data.y_train[:5000]
    solvers = {
        "ours": lambda: qe.QRAAggregator(quantiles=[0.9]).fit(X, y).predict(X),
        "HiGHS": lambda: QuantileRegressor(quantile=0.9, alpha=0).fit(X, y).predict(X),
        "statsmodels": lambda: (
            QuantReg(y, np.c_[np.ones(len(y)), X]).fit(0.9).predict()
        ),
    }
    for name, solve in solvers.items():
        q, record[f"{name}, one level (s)"] = timed(solve)
        record[f"{name}, loss"] = qe.metrics.pinball_loss(y, q, [0.9])
    return record


def main() -> None:
    """Run what the store lacks, and print the table."""
    comparisons = {"heads": compare_heads, "qra": compare_solvers}
    parser = make_parser(__doc__, ["small"])
    parser.add_argument("--compare", choices=list(comparisons), default="heads")
    parser.add_argument("--memory", help="a directory that caches the members' fits")
    args = parser.parse_args()
    store = ResultStore(args.output / f"{args.compare}.jsonl")
    for name, seed, data in datasets.each_split(args):
        if not store.has(set=name, seed=seed):
            stack = qe.StackingQuantileRegressor(
                n_jobs=args.n_jobs, random_state=seed, memory=args.memory
            )
            forecasts, seconds = timed(stored_forecasts, stack, data)
            store.add(
                set=name,
                seed=seed,
                **{"members (s)": seconds},
                **comparisons[args.compare](forecasts, seed),
            )
    table = store.frame().drop(columns="seed").groupby("set", sort=False).mean().T
    if args.compare == "heads":
        for figure in ("pinball", "(s)"):
            table.loc[f"separable / dense {figure}"] = (
                table.loc[f"separable {figure}"] / table.loc[f"dense {figure}"]
            )
    table["geometric mean"] = gmean(table, axis=1)
    print_table(args.compare, table, ".4g", args.output / f"{args.compare}.csv")


if __name__ == "__main__":
    main()
