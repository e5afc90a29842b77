"""Every test and doctest draws the same numbers on each run, seeded or not."""

import numpy as np
import pytest


def pytest_addoption(parser):
    parser.addoption("--seed", type=int, default=0, help="for random_state=None")


@pytest.fixture(autouse=True)
def repeatable_entropy(request, monkeypatch):
    seed, default_rng = request.config.getoption("--seed"), np.random.default_rng
    entropy = np.random.SeedSequence(seed)
    monkeypatch.setattr(
        np.random,
        "default_rng",
        lambda seed=None: default_rng(entropy.spawn(1)[0] if seed is None else seed),
    )
    np.random.seed(seed)  # noqa: NPY002 (what scikit-learn's unseeded models use)
