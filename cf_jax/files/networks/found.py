"""What a reader found, and the checked setups that it makes."""

import dataclasses
from dataclasses import dataclass, field

import jax
import numpy as np

from cf_jax.channel.geometry import path_gain_db
from cf_jax.channel.network import FAINTEST_OVER_NOISE_DB, Network, make_network
from cf_jax.errors import InputError
from cf_jax.files.formats.cells import quoted
from cf_jax.files.formats.columns import Columns, only_rows
from cf_jax.files.formats.source import TooLargeError, blaming, notice
from cf_jax.files.networks.hardware import completed
from cf_jax.files.networks.options import Options
from cf_jax.files.origin import Origin
from cf_jax.files.records import Setup, default_names
from cf_jax.limits import MAX_UES, check_size
from cf_jax.system import System


@dataclass(frozen=True)
class Found:
    """Fields of `Network` by name, each with a leading axis of setups, or of one for all.

    `first` is the number that the file's author gives to the first setup.
    """

    source: str
    arrays: dict[str, np.ndarray]
    ue: tuple[str, ...] | None
    ap: tuple[str, ...] | None
    read_as: list[str] = field(default_factory=list)
    positions_only: bool = False
    first: int = 0
    origin: Origin = field(default_factory=Origin)
    ap_columns: Columns | None = None
    ue_columns: Columns | None = None


def setups_of(found: Found, system: System, options: Options) -> list[Setup]:
    """`make_network` of each setup, with errors in the user's terms."""
    found = found if options.sample is None else _sampled(found, system, options)
    found = dataclasses.replace(found, arrays=completed(system, found.arrays))
    count, given = max(map(len, found.arrays.values())), "gain_db" in found.arrays
    each = [{k: a[index % len(a)] for k, a in found.arrays.items()} for index in range(count)]
    sources = [f"{found.source}, setup {index + found.first}" for index in range(count)]
    sources = sources if count > 1 else [found.source]
    size = each[0]["gain_db"].shape if given else [len(each[0][f"{k}_xy_m"]) for k in ("ue", "ap")]
    with blaming(found.source):
        _check_size(1 if given and options.unheard == "drop" else size[0], size[1], system)
    ue, ap = found.ue or default_names("ue", size[0]), found.ap or default_names("ap", size[1])
    kept = np.ones(len(ue), bool)
    for source, arrays in zip(sources, each, strict=True):
        with blaming(source):
            kept &= _heard(system, arrays, ue, options.unheard == "drop")
    if not kept.any():
        raise InputError(f"{found.source}: no AP hears any UE in every setup")
    if not kept.all():
        first = quoted(ue[kept.argmin()])
        notice(
            f"{found.source}: left out {(~kept).sum():,} UE(s) that no AP hears, from {first} on"
        )
    ue, setups = tuple(name for name, keep in zip(ue, kept, strict=True) if keep), []
    columns = found.ap_columns, only_rows(found.ue_columns, np.flatnonzero(kept))
    about = found.positions_only or not given, ", ".join(found.read_as), found.origin, *columns
    for source, arrays in zip(sources, each, strict=True):
        with blaming(source):
            _check_size(len(ue), len(ap), system)
            network = checked_network(system, arrays, kept)
        setups.append(Setup(network, ue, ap, *about))
    return setups


def _check_size(num_ues: int, num_aps: int, system: System) -> None:
    if num_ues > MAX_UES:
        raise TooLargeError(f"the number of UEs is {num_ues:,}, past the limit of {MAX_UES:,}")
    check_size(num_ues, num_aps, system.antennas)


def _sampled(found: Found, system: System, options: Options) -> Found:
    """`found` with a random few of its UEs, from those that some AP hears in every setup."""
    heard = np.ones(
        found.arrays["gain_db" if "gain_db" in found.arrays else "ue_xy_m"].shape[1], bool
    )
    if "gain_db" in found.arrays:
        faintest_db = system.noise_dbm + FAINTEST_OVER_NOISE_DB
        heard = (found.arrays["gain_db"].max(2) >= faintest_db).all(0)
    if "ue_xy_m" in found.arrays:
        heard &= np.isfinite(found.arrays["ue_xy_m"]).all((0, 2))
    if heard.sum() < (count := options.sample or 0):
        raise InputError(
            f"--sample is {count:,}, but {found.source} has {heard.sum():,} UEs in range"
        )
    rows = np.random.default_rng(options.seed).choice(np.flatnonzero(heard), count, replace=False)
    rows.sort()
    return dataclasses.replace(
        found,
        arrays={
            name: a if name.startswith("ap_") else a[:, rows] for name, a in found.arrays.items()
        },
        ue=tuple(found.ue[row] if found.ue else f"ue{row}" for row in rows),
        read_as=[*found.read_as, f"a sample of the {heard.sum():,} UEs in range"],
        ue_columns=only_rows(found.ue_columns, rows),
    )


def checked_network(system: System, arrays: dict[str, np.ndarray], kept: np.ndarray) -> Network:
    """One setup's network, with the UEs in `kept`."""
    arrays = {name: a if name.startswith("ap_") else a[kept] for name, a in arrays.items()}
    factor = arrays.pop("rician_factor", None)
    if "gain_db" in arrays:  # Numbers such as -1e308 stand for no link, and would overflow float32.
        arrays["gain_db"] = np.where(arrays["gain_db"] < -3e38, -np.inf, arrays["gain_db"])
    network = make_network(system, **arrays)
    if factor is None:
        return network
    if np.iscomplexobj(factor) or not ((factor >= 0) & (factor < 1e30)).all():
        raise InputError("rician_factor must hold finite numbers, 0 or more")
    return dataclasses.replace(network, rician_factor=jax.device_put(factor.astype(np.float32)))


def _heard(
    system: System, arrays: dict[str, np.ndarray], ue: tuple[str, ...], drop: bool
) -> np.ndarray:
    """Which UEs some AP hears."""
    gain_db, why = arrays.get("gain_db"), "all its gains are missing or too faint"
    if gain_db is None:
        places = (arrays.get(name) for name in ("ap_xy_m", "ue_xy_m", "ap_height_m", "ue_height_m"))
        with np.errstate(all="ignore"):
            gain_db = np.asarray(path_gain_db(system, *places))
        why = "it is too far from them all; check the positions and --position-unit"
    unheard = (gain_db < system.noise_dbm + FAINTEST_OVER_NOISE_DB).all(axis=1)
    if unheard.any() and (unheard.all() or not drop):
        more = f" (nor {unheard.sum() - 1} more)" if unheard.sum() > 1 else ""
        way = "" if unheard.all() else ". --unheard drop leaves such UEs out"
        raise InputError(f"no AP hears UE {quoted(ue[unheard.argmax()])}{more}: {why}{way}")
    return np.asarray(~unheard)
