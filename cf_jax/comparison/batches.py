"""One function for a batch of networks, on all devices. No radio here."""

import collections
import gc
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from cf_jax.numerics.memory import batch_bytes, check_program, planned_bytes
from cf_jax.numerics.sharding import sharded_map

_KEPT_PROGRAMS = 32
_programs: collections.OrderedDict[bytes, Any] = collections.OrderedDict()
# The memory that each program plans, by the form of its arguments.
_planned: dict[int, float] = {}


def batches(count: int) -> Iterator[np.ndarray]:
    """Numbers below `count` in batches of one size. The last batch repeats its last number."""
    each = 4 if jax.devices()[0].platform == "cpu" else 32
    size = min(count, each * jax.device_count())
    for start in range(0, count, size):
        yield np.minimum(np.arange(start, start + size, dtype=np.int32), count - 1)


def taken(tree: Any, index: Any) -> Any:
    """Some of a stack."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def stacked(trees: list[Any]) -> Any:
    """A stack of single items."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def joined(stacks: list[Any], count: int) -> Any:
    """The first `count` items of several stacks."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *stacks)


def _each(function: Callable[..., Any], *batch: Any) -> Any:
    def one(shared: Any, index: Array) -> Any:
        return shared[0](*taken(shared[1], index))

    return sharded_map(one, len(jax.tree.leaves(batch)[0]), (function, batch))


_jitted = jax.jit(_each)


def mapped(function: Partial, *batch: Any) -> Any:
    """`function` of each item, as NumPy arrays. Its bound numbers may change with no compiling.

    A batch that would take more memory than its budget is done in halves.
    """
    leaves, structure = jax.tree.flatten((function, batch))
    count = len(jax.tree.leaves(batch)[0])
    divisible = count > jax.device_count()
    if (form := hash((structure, *map(np.shape, leaves)))) not in _planned:
        compiled = _jitted.lower(function, *batch).compile()
        if not divisible:
            check_program(compiled)
        _planned[form] = planned_bytes(compiled)
    if divisible and _planned[form] > batch_bytes():
        halves = np.minimum(np.arange(count + count % 2), count - 1).reshape(2, -1)
        return joined([mapped(function, *taken(batch, half)) for half in halves], count)
    return jax.device_get(_jitted(function, *batch))


def mapped_afresh(function: Partial, *example: Any) -> Callable[..., Any]:
    """`mapped` for a `function` that calls a user's plain function, on batches like `example`.

    `jit` would remember the function by its identity, and miss a global that it reads and that the
    user has changed since. So it is traced again, and compiled only if the program differs.
    """
    shared, structure = jax.tree.flatten(function)

    def program(shared: list[Any], *batch: Any) -> Any:
        return _each(structure.unflatten(shared), *batch)

    lowered = jax.jit(program, keep_unused=True).lower(shared, *example)
    about = lowered.as_text(), str(lowered.in_tree), str(lowered.out_tree)
    digest = hashlib.sha256(repr(about).encode()).digest()
    # A callback's target is not in the text.
    if "callback" in about[0] or digest not in _programs:
        _programs[digest] = lowered.compile()
    _programs.move_to_end(digest)
    compiled = _programs[digest]
    while len(_programs) > _KEPT_PROGRAMS:
        _programs.popitem(last=False)
    return lambda *batch: jax.device_get(compiled(shared, *batch))


def make_room() -> None:
    """Drop compiled programs before they fill the 65,530 memory maps that Linux allows."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        _programs.clear()
        jax.clear_caches()
        gc.collect()
