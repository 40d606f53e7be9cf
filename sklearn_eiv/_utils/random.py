"""Random numbers that do not depend on how work is shared out."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from sklearn.utils import check_random_state

from .linalg import Array

Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None


def make_generator(random_state: Seed) -> np.random.Generator:
    """Turn a seed, a Generator, a RandomState or None into a Generator."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        # As in scikit-learn, None draws from the state that np.random.seed sets.
        return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be an integer of at least 0, a NumPy Generator or RandomState, or "
            f"None; got {random_state!r}."
        ) from None


def spawn_seeds(random_state: Seed, count: int) -> list[np.random.SeedSequence]:
    """Give each of ``count`` tasks a stream of its own."""
    return np.random.SeedSequence(make_generator(random_state).integers(2**63, size=2)).spawn(count)


def stratified(rng: np.random.Generator, shape: Sequence[int]) -> Array:
    """Uniform numbers, one in each equal part of (0, 1) along the first axis."""
    order = rng.random(shape).argsort(axis=0)
    return np.clip((order + rng.random(shape)) / shape[0], 1e-12, 1 - 1e-12)
