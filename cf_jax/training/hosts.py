"""Keeping several hosts in step. With one host, nothing here does any work."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from cf_jax.errors import InputError


def leads() -> bool:
    """Hosts share the folder, and the first one writes it."""
    return jax.process_index() == 0


def gathered(text: str) -> list[str]:
    """Every host's `text`. Each must call this at the same point."""
    if jax.process_count() == 1:
        return [text]
    mine = np.frombuffer(text.encode(errors="backslashreplace"), np.uint8)
    lengths = multihost_utils.process_allgather(np.int32(len(mine)))
    if not lengths.any():
        return [""] * len(lengths)
    rows = multihost_utils.process_allgather(np.pad(mine, (0, lengths.max() - len(mine))))
    return [row[:length].tobytes().decode() for row, length in zip(rows, lengths, strict=True)]


def from_leader(tree: Any) -> Any:
    """The first host's arrays, on every host."""
    if jax.process_count() == 1:
        return tree
    return jax.tree.map(lambda stack: stack[0], multihost_utils.process_allgather(tree))


def agree(settings: dict[str, Any], advice: str) -> None:
    """Refuse, on every host, if any two hold different `settings`."""
    first, *others = map(json.loads, gathered(json.dumps(settings)))
    for index, other in enumerate(others, 1):
        changes = [
            f"{name} is {first.get(name)} on process 0 and {other.get(name)} on process {index}"
            for name in first | other
            if first.get(name) != other.get(name)
        ]
        if changes:
            raise InputError(f"the hosts disagree: {'; '.join(changes)[:300]}. {advice}")


@contextlib.contextmanager
def together() -> Iterator[None]:
    """If the block fails on one host it fails on all, so that none is left waiting."""
    try:
        yield
    except Exception as error:
        gathered(str(error) or type(error).__name__)
        raise
    for index, message in enumerate(gathered("")):
        if message:
            raise InputError(f"process {index} stopped: {message}")
