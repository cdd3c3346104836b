"""A network: drawn at random, or a user's own."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from cf_jax.channel.geometry import grid_xy_m, offsets_m, path_gain_db, uniform_xy_m
from cf_jax.errors import InputError
from cf_jax.limits import check_size
from cf_jax.numerics.tracing import full_precision, is_traced
from cf_jax.system import System, register_pytree

register_pytree()

# A link this far below the noise is no link: its square would leave float32's range.
FAINTEST_OVER_NOISE_DB = -120.0
_FARTHEST_M = 1e8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """One drop of APs and UEs. Without positions, fading is uncorrelated.

    `gain_db` is the channel gain, not divided by noise; `-inf` is no link. `make_network` explains
    the other fields, which are `None` where the `System` decides. `rician_factor` is the linear
    K-factor that a random network drew for each link.
    """

    ap_xy_m: Float[Array, "ap 2"] | None
    ue_xy_m: Float[Array, "ue 2"] | None
    gain_db: Float[Array, "ue ap"]
    correlation: Complex[Array, "ue ap n n"] | None = None
    line_of_sight: Complex[Array, "ue ap n"] | None = None
    ap_height_m: Float[Array, " ap"] | None = None
    ue_height_m: Float[Array, " ue"] | None = None
    ap_azimuth_deg: Float[Array, " ap"] | None = None
    rician_factor: Float[Array, "ue ap"] | None = None


def gain_over_noise(system: System, network: Network) -> Float[Array, "ue ap"]:
    """Linear gain divided by the noise power, per mW. Zero where there is no link."""
    relative_db = network.gain_db.astype(jnp.float32) - system.noise_dbm
    heard = ~(relative_db < FAINTEST_OVER_NOISE_DB)
    return jnp.where(heard, 10 ** (jnp.where(heard, relative_db, 0) / 10), 0)


def seen_from_positions(system: System, network: Network, reader: str) -> Network:
    """The network as its positions alone suggest it: path gains, with no shadowing."""
    ap_xy_m, ue_xy_m = (xy.astype(jnp.float32) for xy in positions(network, reader))
    return Network(ap_xy_m, ue_xy_m, path_gain_db(system, ap_xy_m, ue_xy_m))


def with_position_error(key: PRNGKeyArray, network: Network, error_m: float) -> Network:
    """The network as measured: each UE's coordinates are off by `error_m` (standard deviation)."""
    ap_xy_m, ue_xy_m = positions(network, "an error in the positions")
    shift_m = error_m * jax.random.normal(key, ue_xy_m.shape, jnp.float32)
    return Network(ap_xy_m, ue_xy_m + shift_m, network.gain_db)


def positions(network: Network, reader: str) -> tuple[Float[Array, "ap 2"], Float[Array, "ue 2"]]:
    """AP and UE positions, for a `reader` that cannot do without them."""
    if network.ap_xy_m is None or network.ue_xy_m is None:
        raise InputError(f"{reader} needs AP and UE positions, and this network has only gains")
    return network.ap_xy_m, network.ue_xy_m


@full_precision
def shadowed_network(
    key: PRNGKeyArray, system: System, ap_xy_m: Float[Array, "ap 2"], ue_xy_m: Float[Array, "ue 2"]
) -> Network:
    """Path gain plus shadowing that is independent between APs and correlated between UEs."""
    apart_m = jnp.linalg.norm(offsets_m(system, ue_xy_m, ue_xy_m), axis=-1)
    correlation = 2 ** (-apart_m / system.shadowing_distance_m)
    white = jax.random.normal(key, (len(ue_xy_m), len(ap_xy_m)), jnp.float32)
    shadowing_db = system.shadowing_db * _root(correlation) @ white
    return Network(ap_xy_m, ue_xy_m, path_gain_db(system, ap_xy_m, ue_xy_m) + shadowing_db)


def _root(correlation: Float[Array, "ue ue"]) -> Float[Array, "ue ue"]:
    """A Cholesky factor that, unlike LAPACK's, allows UEs at one spot and cannot deadlock."""
    index = jnp.arange(len(correlation))

    def add_column(j: Array, root: Array) -> Array:
        column = correlation[j] - root @ root[j]
        fresh = (index >= j) & (column[j] > 1e-5)
        return root.at[:, j].set(jnp.where(fresh, column / jnp.sqrt(jnp.abs(column[j])), 0))

    root = jax.lax.fori_loop(0, len(index), add_column, jnp.zeros_like(correlation))
    # Wrapped distances need not give a valid correlation matrix; keep each variance at 1.
    return root / jnp.linalg.norm(root, axis=1, keepdims=True)


def random_network(key: PRNGKeyArray, system: System, num_ues: int, num_aps: int = 16) -> Network:
    """One drop: UEs uniform on the square, APs as `system.ap_layout` says, and shadowed gains."""
    check_size(num_ues, num_aps, system.antennas)
    return _random_network(key, system, int(num_ues), int(num_aps))


@partial(jax.jit, static_argnums=(2, 3))
def _random_network(key: PRNGKeyArray, system: System, num_ues: int, num_aps: int) -> Network:
    ap_key, ue_key, shadow_key = jax.random.split(key, 3)
    if system.ap_layout == "grid":
        ap_xy_m = jnp.asarray(grid_xy_m(system, num_aps))
    else:
        ap_xy_m = uniform_xy_m(ap_key, system, num_aps)
    return shadowed_network(shadow_key, system, ap_xy_m, uniform_xy_m(ue_key, system, num_ues))


def make_network(
    system: System, ap_xy_m: Any = None, ue_xy_m: Any = None, gain_db: Any = None
) -> Network:
    """A user's network, checked. Under `jit` only its shapes can be checked.

    Positions alone give path-loss gains, and gains alone give uncorrelated fading. `gain_db` is
    `[ue, ap]`, about -100 and not divided by noise; `-inf` is no link.
    """
    if (ap_xy_m is None) != (ue_xy_m is None):
        missing = "ap_xy_m" if ap_xy_m is None else "ue_xy_m"
        raise InputError(f"positions are needed for both APs and UEs; {missing} is missing")
    if ap_xy_m is not None:
        ap_xy_m, ue_xy_m = _points("ap_xy_m", ap_xy_m), _points("ue_xy_m", ue_xy_m)
        check_size(len(ue_xy_m), len(ap_xy_m), system.antennas)
        if gain_db is None:
            gain_db = path_gain_db(system, ap_xy_m, ue_xy_m)
    if gain_db is None:
        raise InputError("a network needs positions (ap_xy_m and ue_xy_m), gain_db, or both")
    gain_db = _matrix("gain_db", gain_db, "[UEs, APs]")
    check_size(gain_db.shape[0], gain_db.shape[1], system.antennas)
    if ap_xy_m is not None and gain_db.shape != (len(ue_xy_m), len(ap_xy_m)):
        raise InputError(
            f"gain_db must be [UEs, APs], which the positions make "
            f"{(len(ue_xy_m), len(ap_xy_m))}; got {gain_db.shape}"
        )
    if not is_traced(gain_db):
        _check_gains(system, gain_db)
    arrays = Network(ap_xy_m, ue_xy_m, gain_db)
    return jax.tree.map(lambda array: jax.device_put(array.astype(np.float32)), arrays)


def _matrix(name: str, value: Any, layout: str) -> Any:
    if is_traced(value):
        value = jnp.asarray(value)
    else:
        try:
            if np.iscomplexobj(value):
                raise TypeError("it is complex")
            value = np.asarray(value, np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must be a table of real numbers: {error}") from None
    if value.ndim != 2:
        raise InputError(f"{name} must be {layout}; got shape {value.shape}")
    return value


def _refuse_where(bad: np.ndarray, name: str, values: np.ndarray, why: str) -> None:
    if bad.any():
        row, column = np.argwhere(bad)[0]
        value = "NaN" if np.isnan(values[row, column]) else f"{values[row, column]:g}"
        raise InputError(f"{name}[{row}, {column}] is {value}; {why}")


def _points(name: str, value: Any) -> Any:
    value = _matrix(name, value, "[points, 2]")
    if value.shape[1] != 2:
        raise InputError(f"{name} must be [points, 2]; got shape {value.shape}")
    if not is_traced(value):
        why = f"a position is a finite number of metres, within {_FARTHEST_M:g} of the origin"
        _refuse_where(~(np.abs(value) <= _FARTHEST_M), name, value, why)
    return value


def _check_gains(system: System, gain_db: np.ndarray) -> None:
    _refuse_where(np.isnan(gain_db), "gain_db", gain_db, "write -inf where there is no link")
    why = "a channel gain is below 0 dB (about -100), not linear and not divided by noise"
    _refuse_where(gain_db >= 0, "gain_db", gain_db, why)
    faintest_db = system.noise_dbm + FAINTEST_OVER_NOISE_DB
    unheard = np.flatnonzero((gain_db < faintest_db).all(axis=1))
    if unheard.size:
        raise InputError(
            f"no AP hears UE {unheard[0]} (counting from 0): "
            f"all its gains are missing or below {faintest_db:g} dB"
        )


def check_network(system: System, network: Network) -> None:
    """Refuse what is not one network of a size that we handle."""
    if not isinstance(network, Network):
        raise InputError(f"expected a network from make_network; got {type(network).__name__}")
    if network.gain_db.ndim != 2:
        raise InputError(
            f"expected one network, with gain_db [UEs, APs]; got shape {network.gain_db.shape}. "
            "Use jax.vmap for a batch"
        )
    check_size(network.gain_db.shape[0], network.gain_db.shape[1], system.antennas)
