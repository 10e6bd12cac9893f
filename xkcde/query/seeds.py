"""From a user's seed to the key of the random numbers."""

import numpy as np

from xkcde.core.arguments import check_count

Seed = int | np.random.Generator | None


def check_seed(seed: Seed) -> Seed:
    """Return the seed, or raise."""
    if seed is None or isinstance(seed, np.random.Generator):
        return seed
    return check_count("seed", seed, 0)


def random_key(seed: Seed) -> np.uint64:
    """Return 64 random bits. They are drawn at once, so that a lazy result never changes."""
    return np.random.default_rng(check_seed(seed)).integers(2**64, dtype=np.uint64)
