"""The parts of the benchmarks that need no data directory."""

import io
import json

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils import Bunch

from benchmarks import datasets, openml, scoringbench
from benchmarks.store import ResultStore

# Made up in the form of OpenML's replies: it is not a recording.
TASK_REPLY = {
    "task": {
        "task_id": "359944",
        "task_type": "Supervised Regression",
        "input": [
            {
                "name": "source_data",
                "data_set": {"data_set_id": "42726", "target_feature": "rings"},
            },
            {"name": "estimation_procedure", "estimation_procedure": {"id": "7"}},
        ],
    }
}


def test_a_set_that_is_not_on_disk_comes_from_its_openml_task(tmp_path, monkeypatch):
    requests = []

    def reply(url, timeout):
        requests.append(url)
        return io.StringIO(json.dumps(TASK_REPLY))

    def download(data_id, target_column, as_frame):
        requests.append((data_id, target_column))
        return Bunch(data=pd.DataFrame({"sex": ["M", "F"]}), target=pd.Series([15, 7]))

    monkeypatch.setattr(openml, "urlopen", reply)
    monkeypatch.setattr(openml, "fetch_openml", download)
    X, y = datasets.load("abalone", tmp_path)
    assert (list(X), list(y)) == (["sex"], [15, 7])
    assert requests[0].endswith("/task/359944")
    assert requests[1:] == [(42726, "rings")]

    pd.DataFrame({"x0": [1], "y": [2]}).to_csv(tmp_path / "abalone.csv.gz", index=False)
    assert list(datasets.load("abalone", tmp_path)[1]) == [2]
    assert len(set(datasets.SUITES["paper"])) == 34


def test_the_split_standardizes_by_the_training_rows():
    values = np.arange(100.0)
    data = datasets.split(pd.DataFrame({"x": values}), values, seed=3)
    assert_array_equal(
        data.X_test.index, np.random.RandomState(3).permutation(100)[:10]
    )
    assert_allclose([data.y_train.mean(), data.y_train.std()], [0, 1], atol=1e-12)
    assert_allclose(data.X_test["x"], data.y_test)


def test_a_store_resumes(tmp_path):
    ResultStore(tmp_path / "results.jsonl").add(set="a", seed=0, pinball=1.0)
    store = ResultStore(tmp_path / "results.jsonl")
    assert store.has(set="a", seed=0)
    assert not store.has(set="a", seed=1)


def test_scoringbenchs_crps_on_its_two_worked_examples():
    uniform = np.arange(1, 100)[None] / 100
    assert_allclose(scoringbench.crps(np.array([0.5]), uniform), 0.0833335, atol=1e-7)
    assert_allclose(scoringbench.crps(np.array([6.0]), np.full((1, 99), 5.0)), 1)
