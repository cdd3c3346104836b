"""Many networks with their allocations and results in one file, to train on elsewhere."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from typing import Any

from cf_jax.atomic import check_writable, write_atomically
from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.files.formats import open_workspace
from cf_jax.files.formats.source import MAX_SETUPS, MAX_VARIABLE_ENTRIES, notice
from cf_jax.files.records import DATA_SET_FORMAT, VERSIONS
from cf_jax.files.results.folder import local_path, writing
from cf_jax.files.results.stored import ENCODERS, arrays_of, check_mat_size, record_of
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.system import System


def write_data_set(
    path: str | PathLike[str],
    system: System,
    networks: Network,
    allocations: Allocation,
    results: Result,
    settings: Mapping[str, Any],
) -> None:
    """Write stacks with a leading axis of networks to an `.npz` or `.mat` file, by its suffix.

    The file is written whole or not at all, and replaces only an earlier data set.

    Args:
        path: Ends in `.npz` or `.mat`.
        system: Stored as JSON text.
        networks: A stack, as `jax.vmap` returns it.
        allocations: One for each network.
        results: What `evaluate` made of each.
        settings: Anything else to record, ready for JSON.

    Example:
        >>> write_data_set("set.npz", system, networks, allocations, results, {})  # doctest: +SKIP
    """
    check_data_set_path(path)
    path, shape = local_path(path), networks.gain_db.shape
    if len(shape) != 3 or not all(shape):
        raise InputError(f"expected a stack with gain_db [networks, UEs, APs]; got shape {shape}")
    arrays, record = arrays_of(system, networks, allocations, results), record_of(system, settings)
    record |= {name: json.dumps(record[name]) for name in ("system", "settings")}
    record[DATA_SET_FORMAT] = VERSIONS[DATA_SET_FORMAT]
    content = ENCODERS[path.suffix.lower()](system, arrays | record)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, content)
    if shape[0] > MAX_SETUPS or max(a.size for a in arrays.values()) > MAX_VARIABLE_ENTRIES:
        notice(f"{path} is whole, but too large for cf-jax's own --network to read back")


def check_data_set_path(path: str | PathLike[str], links: int = 0) -> None:
    """Raise now the `InputError` that `write_data_set` would raise for `path`, and for networks
    with this many `links` in all. Creates nothing."""
    path = local_path(path)
    if path.suffix.lower() not in ENCODERS:
        raise InputError(f"a data set's name must end in .npz or .mat; got {path}")
    if path.suffix.lower() == ".mat":
        check_mat_size(8 * links)
    with writing(path):
        check_writable(path.parent)
    if os.path.lexists(path):
        with suppress(InputError), open_workspace(path) as space:
            if space.find(DATA_SET_FORMAT):
                return
        raise InputError(f"{path} is no data set of cf-jax, and would be replaced; move it first")
