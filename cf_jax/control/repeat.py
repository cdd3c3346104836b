"""A loop that ends early and still has a derivative in reverse mode, as `while_loop` has not."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from cf_jax.numerics.batching import batch_max

T = TypeVar("T")


def repeat_while(
    unfinished: Callable[[T], Array], step: Callable[[T], T], state: T, most: int
) -> T:
    """`step` for as long as the state is `unfinished`, but at most `most` times."""

    def turn(state: T, _: None) -> tuple[T, None]:
        wanted = unfinished(state)

        # The backward pass keeps only each turn's state, and works the rest out again.
        @jax.checkpoint
        def advance(state: T) -> T:
            return jax.tree.map(partial(jnp.where, wanted), step(state), state)

        return lax.cond(batch_max(wanted), advance, lambda state: state, state), None

    return lax.scan(turn, state, length=most)[0]
