"""Refusing work that cannot fit in this machine's memory, before it starts."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax

from cf_jax.errors import InputError

# A container's limit, in the two versions of Linux's control groups.
_CGROUP_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
# UEs x APs x antennas^2, up to which a program's memory is not worth the time to ask for it.
_ALWAYS_FITS = 2**15


def may_not_fit(num_ues: int, num_aps: int, antennas: int) -> bool:
    """Whether the programs for a network of this size are worth a `check_program`."""
    return num_ues * num_aps * antennas**2 > _ALWAYS_FITS


def machine_bytes() -> float:
    """All the memory that this process could get; infinite where that is not known."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(x)[0] for x in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def check_memory(what: str, needed_bytes: float, advice: str) -> None:
    """Refuse `what` if it needs more than the machine has."""
    if needed_bytes > (most_bytes := machine_bytes()):
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:,.3g} GB of memory, and this process may have "
            f"{most_bytes / 1e9:,.3g} GB: {advice}"
        )


def check_program(compiled: Any) -> None:
    """Refuse to run a compiled program that would not fit. An accelerator does so itself."""
    if jax.default_backend() == "cpu":
        advice = "take fewer UEs, APs, antennas or pilots"
        check_memory("a network of this size", planned_bytes(compiled), advice)


def planned_bytes(compiled: Any) -> int:
    """What a compiled program takes on each device, padding included; 0 if that is not known."""
    if (use := compiled.memory_analysis()) is None:
        return 0
    return use.temp_size_in_bytes + use.argument_size_in_bytes + use.output_size_in_bytes


def batch_bytes() -> float:
    """What a batch of networks may take on a device: `CF_JAX_MEMORY_GIB`, or half its memory."""
    if (given := os.environ.get("CF_JAX_MEMORY_GIB")) is None:
        return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", machine_bytes()) / 2
    with contextlib.suppress(ValueError):
        if float(given) > 0:
            return float(given) * 2**30
    raise InputError(f"CF_JAX_MEMORY_GIB must be a number above 0; got {given!r}")
