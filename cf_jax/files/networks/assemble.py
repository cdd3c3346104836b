"""Putting positions, gains and names together as a checked setup."""

import numpy as np

from cf_jax.channel.geometry import path_gain_db
from cf_jax.channel.network import FAINTEST_OVER_NOISE_DB, make_network
from cf_jax.errors import InputError
from cf_jax.files.formats.cells import quoted
from cf_jax.files.formats.source import blaming
from cf_jax.files.records import Setup, default_names
from cf_jax.limits import check_size
from cf_jax.system import System


def assemble(
    source: str,
    system: System,
    xy_m: tuple[np.ndarray, np.ndarray] | None,
    gain_db: np.ndarray | None,
    ue: tuple[str, ...] | None,
    ap: tuple[str, ...] | None,
) -> Setup:
    """`make_network` of AP and UE positions, gains or both, with errors in the user's terms."""
    positions_only = gain_db is None
    with blaming(source):
        if xy_m is not None and positions_only:
            check_size(len(xy_m[1]), len(xy_m[0]), system.antennas)
            with np.errstate(over="ignore"):
                gain_db = path_gain_db(system, *xy_m)
            why = "it is too far from them all; check the positions and --position-unit"
        else:
            why = "all its gains are missing or too faint"
        assert gain_db is not None
        ue = ue or default_names("ue", gain_db.shape[0])
        ap = ap or default_names("ap", gain_db.shape[1])
        unheard = (gain_db < system.noise_dbm + FAINTEST_OVER_NOISE_DB).all(axis=1)
        if unheard.any():
            more = f" (nor {unheard.sum() - 1} more)" if unheard.sum() > 1 else ""
            raise InputError(f"no AP hears UE {quoted(ue[unheard.argmax()])}{more}: {why}")
        # Numbers such as -1e308 stand for no link, and would overflow float32.
        gain_db = np.where(gain_db < np.finfo(np.float32).min, -np.inf, gain_db)
        return Setup(make_network(system, *(xy_m or (None, None)), gain_db), ue, ap, positions_only)
