"""Moving UEs. A track is a `Network` whose arrays have a leading axis of steps.

Whatever is random in a gain is a function of the UE's position, so UEs that stand close, and a UE
that comes back, meet the same. Each such function is a sum of plane waves,

    f(x) = sqrt(2 / M) sum_m cos(k_m . x + phi_m),

whose correlation at a distance d is exp(-d / D) if the directions of the k_m are uniform and
P(|k| < r) = 1 - (1 + r^2 D^2)^(-1/2), which is that correlation's spectrum in the plane.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from cf_jax.channel.geometry import grid_xy_m, uniform_xy_m
from cf_jax.channel.mean_gain import traits_of
from cf_jax.channel.network import Network, check_network
from cf_jax.channel.ranges import warn_for_area
from cf_jax.channel.shadowing import Sampler, draw_gains
from cf_jax.errors import InputError
from cf_jax.limits import MAX_STEPS, MAX_TRACK_ENTRIES, check_count, check_size
from cf_jax.numerics.batching import ACCELERATOR, CPU, by_platform
from cf_jax.numerics.tracing import check_array, is_traced
from cf_jax.system import System

_WAVES = 64
# A UE's heading drifts, and its correlation falls by e over this length of path.
_STRAIGHT_M = 100.0


def random_track(
    key: PRNGKeyArray,
    system: System,
    num_ues: int,
    num_aps: int = 16,
    steps: int = 60,
    step_s: float = 1.0,
    speed_mps: Any = 1.5,
) -> Network:
    """Moving UEs, as a `Network` whose arrays all have a leading axis of steps.

    UEs start uniform on the square, turn gradually, and bounce off its edges unless those wrap
    around. Shadowing and link states depend on the place alone.

    Args:
        key: A JAX random key.
        system: As in `random_network`.
        num_ues: K.
        num_aps: L.
        steps: How many moments.
        step_s: The time between them.
        speed_mps: One speed, or one for each UE.

    Returns:
        The track, which `follow` takes.

    Example:
        >>> random_track(jax.random.key(0), System(), 6, 4, steps=3).ue_xy_m.shape
        (3, 6, 2)
    """
    check_size(num_ues, num_aps, system.antennas)
    check_length(steps, num_ues, num_aps)
    step_s = check_array("step_s", step_s, (), "float32", 1e6)
    shape = (num_ues,) * bool(np.ndim(speed_mps))
    stride_m = step_s * check_array("speed_mps", speed_mps, shape, "float32", 1e4)
    warn_for_area(system)
    sizes = int(num_ues), int(num_aps), int(steps)
    # Outside `jit`, a user's model may be written with NumPy, and its values can be checked.
    if callable(system.path_loss) and not is_traced(key, system, stride_m):
        shadow_key, ap_xy_m, ue_xy_m = _positions(key, system, stride_m, *sizes)
        each = [_moment(shadow_key, system, ap_xy_m, xy_m) for xy_m in ue_xy_m]
        return jax.tree.map(lambda *arrays: jnp.stack(arrays), *each)
    return _random_track(key, system, stride_m, *sizes)


def _positions(
    key: PRNGKeyArray, system: System, stride_m: Any, num_ues: int, num_aps: int, steps: int
) -> tuple[PRNGKeyArray, Array, Array]:
    ap_key, ue_key, shadow_key, walk_key = jax.random.split(key, 4)
    if system.ap_layout == "grid":
        ap_xy_m = jnp.asarray(grid_xy_m(system, num_aps))
    else:
        ap_xy_m = uniform_xy_m(ap_key, system, num_aps)
    start_m = uniform_xy_m(ue_key, system, num_ues)
    return shadow_key, ap_xy_m, walk(walk_key, system, start_m, stride_m, steps)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _random_track(
    key: PRNGKeyArray, system: System, stride_m: Array, num_ues: int, num_aps: int, steps: int
) -> Network:
    shadow_key, ap_xy_m, ue_xy_m = _positions(key, system, stride_m, num_ues, num_aps, steps)
    return shadowed_track(shadow_key, system, ap_xy_m, ue_xy_m)


def walk(
    key: PRNGKeyArray, system: System, start_m: Float[Array, "ue 2"], stride_m: Any, steps: int
) -> Float[Array, "step ue 2"]:
    """Paths on the square, with `stride_m` between one step and the next."""
    first_key, turn_key = jax.random.split(key)
    stride_m = jnp.broadcast_to(stride_m, (1, len(start_m))).astype(jnp.float32)
    first = 2 * jnp.pi * jax.random.uniform(first_key, stride_m.shape, jnp.float32)
    turns = jax.random.normal(turn_key, (steps, len(start_m)), jnp.float32)
    heading = first + jnp.sqrt(jnp.maximum(2 * stride_m / _STRAIGHT_M, 1e-12)) * turns.cumsum(0)
    moves_m = stride_m[..., None] * jnp.stack([jnp.cos(heading), jnp.sin(heading)], -1)
    free_m, side_m = start_m[None] + moves_m.at[0].set(0).cumsum(0), system.area_m
    if system.wrap_around:
        return (free_m % side_m).astype(jnp.float32)
    return (side_m - jnp.abs(free_m % (2 * side_m) - side_m)).astype(jnp.float32)


def shadowed_track(
    key: PRNGKeyArray,
    system: System,
    ap_xy_m: Float[Array, "ap 2"],
    ue_xy_m: Float[Array, "step ue 2"],
) -> Network:
    """Path gain along these paths, with the shadowing and link states of the `System`'s law."""
    entries = ue_xy_m.shape[1] * len(ap_xy_m) * _WAVES

    def on(device: Any) -> Any:
        return lambda: device.map(
            lambda xy_m: _moment(key, system, ap_xy_m, xy_m), ue_xy_m, entries
        )

    return by_platform(on(CPU), on(ACCELERATOR))


def _moment(key: PRNGKeyArray, system: System, ap_xy_m: Array, ue_xy_m: Array) -> Network:
    gain_db, rician_factor = draw_gains(key, system, ap_xy_m, ue_xy_m, _BY_POSITION)
    return Network(ap_xy_m, ue_xy_m, gain_db, rician_factor=rician_factor)


def _waves(
    key: PRNGKeyArray, system: System, xy_m: Array, count: int, reach_m: Any
) -> Float[Array, "point count"]:
    """`count` independent functions of the place, at these points."""
    within, angle, phase = jax.random.uniform(key, (3, count, _WAVES), jnp.float32)
    # One wave from each quantile of the spectrum. The last has no end, so it is cut short.
    tail = jnp.maximum((np.arange(_WAVES, dtype=np.float32)[None] + within) / _WAVES, 1e-3)
    cycles = jnp.sqrt(jnp.maximum(tail**-2 - 1, 0)) / (2 * jnp.pi)
    per_m = cycles * math.log(traits_of(system).shadowing_base) / reach_m
    x, y = (per_m * part(2 * jnp.pi * angle) for part in (jnp.cos, jnp.sin))
    if system.wrap_around:
        x, y = (jnp.round(part * system.area_m) / system.area_m for part in (x, y))
    turns = xy_m[:, 0, None, None] * x[None] + xy_m[:, 1, None, None] * y[None] + phase[None]
    return math.sqrt(2 / _WAVES) * jnp.cos(2 * jnp.pi * (turns - jnp.round(turns))).sum(-1)


_BY_POSITION = Sampler(_waves, _waves, lambda *where: jax.scipy.special.ndtr(_waves(*where)))


def check_length(steps: int, num_ues: int, num_aps: int) -> None:
    """Refuse a track that is empty or past a limit."""
    check_count("steps", steps, MAX_STEPS)
    check_count("steps x UEs x APs", steps * num_ues * num_aps, MAX_TRACK_ENTRIES)


def check_track(system: System, track: Network) -> None:
    """Refuse what is not a stack of networks. Under `jit` only its shapes can be checked."""
    if not isinstance(track, Network):
        raise InputError(
            f"expected a track, which is one Network with a leading axis of steps; got "
            f"{type(track).__name__}. jax.tree.map(lambda *x: jnp.stack(x), *networks) makes one"
        )
    if np.ndim(track.gain_db) != 3:
        raise InputError(
            f"a track has gain_db [steps, UEs, APs]; got shape {np.shape(track.gain_db)}. "
            "Use jax.vmap for a batch of tracks"
        )
    check_length(*track.gain_db.shape)
    for name, array in vars(track).items():
        if array is not None and np.shape(array)[:1] != track.gain_db.shape[:1]:
            raise InputError(
                f"every array of a track has a leading axis of {len(track.gain_db)} steps; "
                f"{name} has shape {np.shape(array)}"
            )
    check_network(system, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), track))
    check_values(track)


def check_values(network: Network) -> None:
    """Refuse what cannot be gains or positions, in one network or a stack. A UE may be absent."""
    rules = {
        "gain_db": (lambda x: x < 0, "a channel gain is below 0 dB, and -inf for an absent UE"),
        "ue_xy_m": (np.isfinite, "a position is finite, even that of an absent UE"),
        "ap_xy_m": (np.isfinite, "a position is finite"),
    }
    for name, (is_right, why) in rules.items():
        array = getattr(network, name)
        if array is not None and not is_traced(array):
            for place in np.argwhere(~is_right(array := np.asarray(array)))[:1]:
                raise InputError(f"{name}{place.tolist()} is {array[tuple(place)]:g}; {why}")


def present(gain_db: Float[Any, "*step ue ap"]) -> Bool[Any, "*step ue"]:
    """Which UEs are there. An absent UE has no link at all."""
    return (gain_db > -np.inf).any(-1)
