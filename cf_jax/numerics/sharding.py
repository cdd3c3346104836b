"""One batch over every device of every host, with results that do not depend on how many."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

_AXIS = "batch"


def all_devices() -> Mesh:
    """A mesh of all devices. `jax.make_mesh` would give explicit axes, which `vmap` trips on."""
    return Mesh(np.array(jax.devices()), (_AXIS,))


def replicated(tree: Any) -> Any:
    """A copy on every device of arrays that every host holds alike."""
    sharding = NamedSharding(all_devices(), PartitionSpec())
    return jax.tree.map(
        lambda leaf: jax.make_array_from_process_local_data(sharding, np.asarray(leaf)), tree
    )


def _each_device(local: Callable[..., Any], count: int, shared: Any) -> Any:
    mesh = all_devices()
    each = -(-count // mesh.size)

    def run(shared: Any) -> Any:
        index = jax.lax.axis_index(_AXIS) * each + jnp.arange(each, dtype=jnp.int32)
        # Spare places repeat the last item, and count for nothing.
        return local(shared, jnp.minimum(index, count - 1), index < count)

    whole = PartitionSpec()
    return jax.shard_map(run, mesh=mesh, in_specs=(whole,), out_specs=whole, check_vma=False)(
        shared
    )


def sharded_map(function: Callable[[Any, Array], Any], count: int, shared: Any) -> Any:
    """`function(shared, i)` for each `i` below `count`, stacked on every device."""

    def local(shared: Any, index: Array, _: Array) -> Any:
        results = jax.vmap(function, (None, 0))(shared, index)
        return jax.tree.map(lambda x: jax.lax.all_gather(x, _AXIS, tiled=True)[:count], results)

    return _each_device(local, count, shared)


def sharded_gradient(
    loss: Callable[[Any, Any, Array], Array], count: int, weights: Any, shared: Any
) -> tuple[Array, Any]:
    """The mean of `loss(weights, shared, i)` over `i` below `count`, and its gradient."""

    def local(both: Any, index: Array, counted: Array) -> Any:
        def part(weights: Any) -> Array:
            return (
                jax.vmap(loss, (None, None, 0))(weights, both[1], index) * counted
            ).sum() / count

        return jax.lax.psum(jax.value_and_grad(part)(both[0]), _AXIS)

    return _each_device(local, count, (weights, shared))
