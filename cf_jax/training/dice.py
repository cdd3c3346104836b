"""Many small random choices from one key."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

_SINGLE_THROWS = 64


class Dice:
    """Independent throws. Single numbers are drawn in one call, which compiles far faster."""

    def __init__(self, key: PRNGKeyArray) -> None:
        single_key, self._key = jax.random.split(key)
        self._single = iter(jax.random.uniform(single_key, (_SINGLE_THROWS,), jnp.float32))
        self._count = 0

    def between(self, least: float, most: float) -> Float[Array, ""]:
        """One uniform number."""
        return least + (most - least) * next(self._single)

    def chance(self, probability: float) -> Bool[Array, ""]:
        """True with this probability."""
        return next(self._single) < probability

    def uniform(self, *shape: int) -> Array:
        """An array of numbers from 0 to 1."""
        self._count += 1
        return jax.random.uniform(jax.random.fold_in(self._key, self._count), shape, jnp.float32)

    def normal(self, *shape: int) -> Array:
        """An array of standard normal numbers."""
        return jax.scipy.special.ndtri(self.uniform(*shape).clip(1e-6, 1 - 1e-6))
