"""Pickles: whole, small, and loadable by later versions."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import quantile_ensemble as qe
from tests.helpers import ALL_MODELS, BASE_MODELS, fresh, linear_data

X, y = linear_data()
LAYOUT = Path(__file__).with_name("pickle_format_1.txt")


@pytest.fixture(scope="module")
def models():
    dense = qe.DeepQuantileAggregator(head="dense", max_steps=2, quantiles=[0.5])
    return [fresh(model).fit(X, y) for model in [*ALL_MODELS, dense]]


def test_models_load_in_a_fresh_process(models, tmp_path):
    joblib.dump((X, models, pickle.dumps(models)), tmp_path / "models")
    script = """if True:
        import joblib, numpy, pickle
        X, models, pickled = joblib.load("models")
        numpy.save("q", [m.predict(X) for m in models + pickle.loads(pickled)])
    """
    subprocess.run(
        [sys.executable, "-W", "error", "-c", script], cwd=tmp_path, check=True
    )
    assert_array_equal(np.load(tmp_path / "q.npy"), [m.predict(X) for m in models] * 2)


def layout(models):
    """List each of our classes in a pickle, with the attributes that it stores."""
    found = {}

    class Recorder(pickle.Pickler):
        def reducer_override(self, obj):
            module = type(obj).__module__
            assert not module.startswith(("torch.optim", "skorch"))
            if module.startswith("quantile_ensemble"):
                names = set(getattr(obj, "_fields", None) or vars(obj))
                if hasattr(obj, "state_dict"):
                    names = {n for n in names if n[0] != "_"} | {
                        n.split(".")[0] for n in obj.state_dict()
                    }
                found.setdefault(f"{module}.{type(obj).__name__}", set()).update(names)
            return NotImplemented

    Recorder(io.BytesIO()).dump(models)
    return [f"{name}: {' '.join(sorted(found[name]))}" for name in sorted(found)]


def test_the_layout_of_a_pickle_is_that_of_format_1(models):
    """A change here needs a new format version, and a migration from the old one."""
    assert layout(models) == LAYOUT.read_text().splitlines()


def test_a_newer_format_is_refused():
    state = qe.AverageAggregator().__getstate__()
    assert state["_format_version"] == 1
    with pytest.raises(ValueError, match="Upgrade"):
        qe.AverageAggregator().__setstate__(state | {"_format_version": 2})


@pytest.mark.parametrize("model", BASE_MODELS)
def test_a_pickle_grows_no_faster_than_the_rows_when_targets_are_tied(model):
    def size(n_rows):
        X, y = linear_data(n_rows)
        return len(pickle.dumps(fresh(model).fit(X, np.where(X[:, 0] > 1, y, 0))))

    assert size(4000) < 1.25 * 4 * size(1000)
