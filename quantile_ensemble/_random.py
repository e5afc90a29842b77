"""Seeds that never touch NumPy's global generator."""

import numpy as np


def make_generator(
    random_state: int | np.random.RandomState | None,
) -> np.random.Generator:
    """Turn scikit-learn's ``random_state`` into a generator of our own."""
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31 - 1))
    return np.random.default_rng(random_state)


def draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed that every library accepts."""
    return int(rng.integers(2**31 - 1))


def generator_for(name: str, seed: int) -> np.random.Generator:
    """Return a named part's generator, which does not depend on the other parts."""
    return np.random.default_rng([seed, *name.encode()])


def fixed_generator(seed: int = 0) -> np.random.Generator:
    """Return the same draws in every call, and none that a user's data came from."""
    return generator_for("fixed", seed)
