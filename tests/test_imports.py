import subprocess
import sys

import quantile_ensemble as qe


def run(script):
    return subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )


def test_forests_and_metrics_need_neither_torch_nor_matplotlib():
    result = run("""if True:
        import sys
        import quantile_ensemble as qe
        X, y = [[i] for i in range(40)], list(range(40))
        members = [("forest", qe.RandomForestQuantileRegressor(n_estimators=2))]
        stack = qe.StackingQuantileRegressor(members, qe.AverageAggregator())
        qe.metrics.coverage(y, qe.CQRCVPlus(stack).fit(X, y).predict_interval(X))
        print(sorted({"torch", "lightgbm", "matplotlib"} & set(sys.modules)))
    """)
    assert result.stdout == "[]\n", result.stderr


def test_the_public_names_can_be_found():
    assert set(qe.__all__) <= set(dir(qe))
    assert all(getattr(qe, name).__doc__ for name in qe.__all__)
    assert not hasattr(qe, "NoSuchRegressor")
