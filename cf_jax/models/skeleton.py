"""A Flax module taken apart: its structure, which `jit` takes as static, and a table of arrays."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cf_jax.errors import InputError
from cf_jax.models._flax import nnx

Weights = dict[str, Array]


class Leaf(NamedTuple):
    """One array. `kind` is `learned`, `fixed`, or the `key` or `count` of a random stream."""

    name: str
    kind: str
    shape: tuple[int, ...]
    dtype: Any


@dataclass(frozen=True)
class Skeleton:
    """A module without its arrays. Modules that were built alike have equal skeletons."""

    name: str
    leaves: tuple[Leaf, ...]
    # A user's module may have attributes with no hash.
    graph: Any = field(hash=False)
    paths: Any = field(hash=False)
    variables: Any = field(hash=False)

    @property
    def stored(self) -> dict[str, Leaf]:
        """The arrays that `weights.npz` holds. Random streams are seeded afresh for each call."""
        return {leaf.name: leaf for leaf in self.leaves if leaf.kind in ("learned", "fixed")}

    def build(self, weights: Weights, key: PRNGKeyArray | None = None) -> Any:
        """The module with `weights`. With a `key` it is in training, and so drops out."""

        def value(place: int, leaf: Leaf) -> Array:
            if leaf.kind == "key":
                root = jax.random.key(0) if key is None else key
                return jax.random.split(jax.random.fold_in(root, place), leaf.shape)
            return jnp.zeros(leaf.shape, leaf.dtype) if leaf.kind == "count" else weights[leaf.name]

        values = [value(place, leaf) for place, leaf in enumerate(self.leaves)]
        variables = jax.tree.unflatten(self.variables, values)
        state = nnx.from_flat_state(list(zip(self.paths, variables, strict=True)))
        module = nnx.merge(self.graph, state)
        if key is None:
            module.eval()
        return module


def _kind(variable: Any) -> str:
    kinds = {nnx.Param: "learned", nnx.RngKey: "key", nnx.RngCount: "count"}
    return next((kind for of, kind in kinds.items() if isinstance(variable, of)), "fixed")


def split_module(module: Any) -> tuple[Skeleton, dict[str, Any]]:
    """The skeleton of `module` and its arrays, as they are."""
    name = type(module).__name__
    if not isinstance(module, nnx.Module):
        raise InputError(_not_a_module(module))
    graph, state = nnx.split(module)
    flat = list(nnx.to_flat_state(state))
    leaves, arrays = [], {}
    for path, variable in flat:
        values = jax.tree.leaves(variable)
        for index, value in enumerate(values):
            label = "/".join(map(str, path if len(values) == 1 else (*path, index)))
            dtype = value.dtype if hasattr(value, "dtype") else jnp.result_type(value)
            if jnp.issubdtype(dtype, jnp.floating):
                dtype = np.dtype(np.float32)
            elif _kind(variable) == "learned":
                raise InputError(f"{name}'s parameter {label} is {dtype}; it must be a real float")
            elif _kind(variable) == "fixed" and jnp.issubdtype(dtype, jax.dtypes.prng_key):
                raise InputError(f"{name}'s {label} is a bare random key: keep it in an nnx.Rngs")
            leaves.append(Leaf(label, _kind(variable), np.shape(value), dtype))
            arrays[label] = value
    paths, variables = tuple(x for x, _ in flat), jax.tree.structure([x for _, x in flat])
    skeleton = Skeleton(name, tuple(leaves), graph, paths, variables)
    return skeleton, {label: arrays[label] for label in skeleton.stored}


def weights_of(module: Any) -> Weights:
    """A copy of the module's arrays, with every float in float32."""
    skeleton, arrays = split_module(module)
    return {name: jnp.array(arrays[name], leaf.dtype) for name, leaf in skeleton.stored.items()}


def _not_a_module(thing: Any) -> str:
    if isinstance(thing, type):
        return f"model is the class {thing.__name__}: pass an instance of it"
    if any(base.__module__.startswith("flax.linen") for base in type(thing).__mro__):
        return (
            f"{type(thing).__name__} is a Linen module, which holds no weights: write it with "
            "flax.nnx, or keep it inside an nnx.Module by nnx.bridge.ToNNX and lazy_init"
        )
    return f"model must be a name or a flax.nnx.Module; got {type(thing).__name__}"
