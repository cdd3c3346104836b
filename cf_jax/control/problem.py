"""What every power solver asks of its input."""

from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from cf_jax.errors import InputError
from cf_jax.numerics.tracing import is_traced
from cf_jax.phy.sinr import Link

T = TypeVar("T")


def checked_problem(
    signal: Any, coupling: Any, limits: Any, weights: Any
) -> tuple[Link, Array | None]:
    """A solver's arguments in one floating type. Under `jit` only their shapes can be checked."""
    given = {"signal": signal, "coupling": coupling, "limits": limits}
    arrays = [_numbers(name, values) for name, values in given.items()]
    shapes = tuple(array.shape for array in arrays)
    ues = shapes[0]
    if len(ues) != 1 or shapes[1] != ues * 2 or shapes[2][1:] != ues or 0 in shapes[2]:
        raise InputError(f"expected signal [K], coupling [K, K] and limits [M, K]; got {shapes}")
    if not is_traced(limits) and not np.any(limits):
        raise InputError("limits are all zero, so nothing bounds the powers")
    kind = jnp.result_type(jnp.float32, *arrays)
    return Link(*(jnp.asarray(x, kind) for x in arrays)), checked_weights(weights, ues[0], kind)


def checked_weights(weights: Any, num_ues: int | None, kind: Any = np.float32) -> Any:
    """`weights` as an array with one entry for each UE, or `None`."""
    if weights is None:
        return None
    weights = _numbers("weights", weights)
    if weights.ndim != 1 or num_ues not in (None, len(weights)):
        count = "K" if num_ues is None else num_ues
        raise InputError(f"weights must be [{count}], one for each UE; got shape {weights.shape}")
    if not is_traced(weights) and not weights.any():
        raise InputError("weights are all zero, so no UE counts")
    return weights.astype(kind)


def _numbers(name: str, values: Any) -> Any:
    try:
        array = jnp.asarray(values) if is_traced(values) else np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise InputError(f"{name} must be an array of real numbers; got {array.dtype}")
    if not is_traced(array) and not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError(f"{name} holds NaN, an infinity or a negative number")
    return array


def without_derivative(inputs: T, cause: str) -> T:
    """`inputs`, unchanged. Differentiating through them is refused with `cause`."""

    def refuse(*_: Any) -> NoReturn:
        raise InputError(cause)

    guard = jax.custom_jvp(lambda values: values)
    guard.defjvp(refuse)
    return guard(inputs)
