"""A real two-worker cluster, as a joblib backend."""

import os
from multiprocessing import current_process
from pathlib import Path

import dask
import joblib
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

import quantile_ensemble as qe
from tests.helpers import LEVELS, NormalModel, fresh, linear_data, small_stack

pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
X, y = linear_data(300)


def note(directory, event):
    """Leave a file for each event that happens on a worker."""
    if current_process().name.startswith("Dask"):
        Path(directory, f"{event}-{os.getpid()}-{os.urandom(8).hex()}").touch()


def workers_of(directory, event):
    return [path.name.split("-")[1] for path in directory.glob(f"{event}-*")]


class Tracer:
    """A cell of the table that notes each of its arrivals."""

    def __init__(self, directory):
        self.directory = directory

    def __setstate__(self, state):
        self.directory = state["directory"]
        note(self.directory, "arrival")

    def __str__(self):
        return "tracer"


class Noting(NormalModel):
    def __init__(self, directory=None, crash=False, spread=1.0, quantiles=None):
        super().__init__(spread, quantiles)
        self.directory, self.crash = directory, crash

    def fit(self, X, y):
        note(self.directory, "fit")
        if self.crash and workers_of(self.directory, "fit"):
            try:
                Path(self.directory, "crashed").touch(exist_ok=False)
                os._exit(1)
            except FileExistsError:
                pass
        return super().fit(X[["a"]], y)

    def predict_quantiles(self, X, quantiles=None):
        return super().predict_quantiles(X[["a"]], quantiles)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    # The memory manager would drop a worker's copy of the table between two fits.
    settings = {"distributed.scheduler.active-memory-manager.start": False}
    with (
        dask.config.set(settings),
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
    ):
        yield client


# The crashes come last, because a new worker spends seconds on its imports.
@pytest.mark.slow
@pytest.mark.parametrize("conformal", [False, True])
@pytest.mark.parametrize("crash", [False, True])
def test_a_cluster_gives_the_local_result(client, tmp_path, conformal, crash):
    client.wait_for_workers(2)
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(cell=Tracer(tmp_path))
    model = small_stack(quantiles=LEVELS, cv=5, random_state=0)
    # First, so that it can end a worker that holds the only copy of the table.
    model.estimators.insert(0, ("noting", Noting(tmp_path, crash)))
    model = qe.CQRCVPlus(model, cv=4) if conformal else model
    expected = fresh(model).fit(frame, y).predict_quantiles(frame)
    with joblib.parallel_config(backend="dask"):
        model.set_params(n_jobs=-1).fit(frame, y)
    assert_array_equal(model.predict_quantiles(frame), expected)
    assert (tmp_path / "crashed").exists() == crash
    if not crash:
        arrivals = workers_of(tmp_path, "arrival")
        assert (
            len(workers_of(tmp_path, "fit")) > len(arrivals) == len(set(arrivals)) > 0
        )
