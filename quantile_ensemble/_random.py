"""Seeds that never touch NumPy's global generator."""

import numpy as np

from quantile_ensemble._parameters import Seed
from quantile_ensemble._typing import Estimator


def make_generator(random_state: Seed) -> np.random.Generator:
    """Turn scikit-learn's ``random_state`` into a generator of our own."""
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31 - 1))
    return np.random.default_rng(random_state)


def draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed that every library accepts."""
    return int(rng.integers(2**31 - 1))


def seed_if_unseeded(model: Estimator, rng: np.random.Generator) -> Estimator:
    """Seed, in place, each part of a model that has no ``random_state``."""
    # One draw for each model, so that its depth does not move the others' seeds.
    own_rng = np.random.default_rng(draw_seed(rng))
    for name, value in sorted(model.get_params().items()):
        if name.rpartition("__")[2] == "random_state" and value is None:
            model.set_params(**{name: draw_seed(own_rng)})
    return model
