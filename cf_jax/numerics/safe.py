"""Roots and ratios that are zero, with a finite gradient, where a link has no power."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def root(values: Array) -> Array:
    """`sqrt(values)`."""
    return jnp.where(values == 0, 0, jnp.sqrt(jnp.where(values == 0, 1, values)))


def inverse_root(values: Array) -> Array:
    """`1 / sqrt(values)`, and 0 at 0."""
    return jnp.where(values == 0, 0, lax.rsqrt(jnp.where(values == 0, 1, values)))


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, and 0 where `bottom` is."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))
