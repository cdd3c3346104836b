"""A network: drawn at random, or a user's own."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from cf_jax.channel import checks
from cf_jax.channel.geometry import Paths, grid_xy_m, path_gain_db, paths_between, uniform_xy_m
from cf_jax.channel.mean_gain import mean_gain_db
from cf_jax.channel.ranges import warn_for_area, warn_for_paths
from cf_jax.channel.shadowing import draw_gains
from cf_jax.errors import InputError
from cf_jax.limits import check_size
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import System

# A link this far below the noise is no link: its square would leave float32's range.
FAINTEST_OVER_NOISE_DB = -120.0
# The axes of each field of a network.
AXES = {
    "ap_xy_m": ("APs", "2"),
    "ue_xy_m": ("UEs", "2"),
    "gain_db": ("UEs", "APs"),
    "correlation": ("UEs", "APs", "antennas", "antennas"),
    "line_of_sight": ("UEs", "APs", "antennas"),
    "ap_height_m": ("APs",),
    "ue_height_m": ("UEs",),
    "ap_azimuth_deg": ("APs",),
    "rician_factor": ("UEs", "APs"),
    "ap_max_mw": ("APs",),
    "ue_max_mw": ("UEs",),
    "ap_antennas": ("APs",),
    "ue_doppler": ("UEs",),
    "ap_rounding_m": ("APs", "2"),
    "ue_rounding_m": ("UEs", "2"),
}
# This far from the origin, float32 rounds a position by enough to turn a line of sight's phase.
_FAR_M = 1024


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network:
    """One drop of APs and UEs. Without positions, fading is uncorrelated.

    `gain_db` is the channel gain, not divided by noise; `-inf` is no link. `make_network` explains
    the other fields, which are `None` where the `System` decides. `rician_factor` is the linear
    K-factor that a random network drew for each link, and 0 on a blocked one. Far from the
    origin, as in map coordinates, `_rounding_m` is what float32 left out of each position.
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
    ap_max_mw: Float[Array, " ap"] | None = None
    ue_max_mw: Float[Array, " ue"] | None = None
    ap_antennas: Float[Array, " ap"] | None = None
    ue_doppler: Float[Array, " ue"] | None = None
    ap_rounding_m: Float[Array, "ap 2"] | None = None
    ue_rounding_m: Float[Array, "ue 2"] | None = None


def gain_over_noise(system: System, network: Network) -> Float[Array, "ue ap"]:
    """Linear gain divided by the noise power, per mW. Zero where there is no link."""
    relative_db = network.gain_db.astype(jnp.float32) - system.noise_dbm
    heard = ~(relative_db < FAINTEST_OVER_NOISE_DB)
    return jnp.where(heard, 10 ** (jnp.where(heard, relative_db, 0) / 10), 0)


def seen_from_positions(system: System, network: Network, reader: str) -> Network:
    """The network as its positions, heights and azimuths alone suggest it: path gains, with no
    shadowing, and the `System`'s fading."""
    ap_xy_m, ue_xy_m = (xy.astype(jnp.float32) for xy in positions(network, reader))
    hidden = dict.fromkeys(("correlation", "line_of_sight", "rician_factor"))
    seen = replace(network, ap_xy_m=ap_xy_m, ue_xy_m=ue_xy_m, **hidden)
    paths = paths_of(system, seen)
    gain_db = mean_gain_db(system, paths.distance_m, paths.ap_height_m, paths.ue_height_m)
    return replace(seen, gain_db=gain_db.astype(jnp.float32))


def paths_of(system: System, network: Network) -> Paths:
    """The straight line of each link, in a network that has positions."""
    heights = network.ap_height_m, network.ue_height_m
    paths = paths_between(system, network.ap_xy_m, network.ue_xy_m, *heights)
    if network.ap_rounding_m is None or network.ue_rounding_m is None:
        return paths
    rounding_m = network.ue_rounding_m[:, None] - network.ap_rounding_m[None]
    return paths._replace(offset_m=paths.offset_m + rounding_m)


def with_position_error(key: PRNGKeyArray, network: Network, error_m: float) -> Network:
    """The network as measured: each UE's coordinates are off by `error_m` (standard deviation)."""
    _, ue_xy_m = positions(network, "an error in the positions")
    shift_m = error_m * jax.random.normal(key, ue_xy_m.shape, jnp.float32)
    return replace(network, ue_xy_m=ue_xy_m + shift_m)


def positions(network: Network, reader: str) -> tuple[Float[Array, "ap 2"], Float[Array, "ue 2"]]:
    """AP and UE positions, for a `reader` that cannot do without them."""
    if network.ap_xy_m is None or network.ue_xy_m is None:
        raise InputError(f"{reader} needs AP and UE positions, and this network has only gains")
    return network.ap_xy_m, network.ue_xy_m


def only_ues(network: Network, index: Any) -> Network:
    """The network, or each of a stack of them, with just the UEs in `index`, in that order."""
    return _only(network, "UEs", index)


def only_aps(network: Network, index: Any) -> Network:
    """As `only_ues`, for APs."""
    return _only(network, "APs", index)


def _only(network: Network, axis: str, index: Any) -> Network:
    def taken(array: Any, axes: tuple[str, ...]) -> Any:
        before = (slice(None),) * (network.gain_db.ndim - 2 + axes.index(axis))
        return (jnp.asarray(array) if is_traced(index) else array)[(*before, index)]

    given = {name: x for name, x in vars(network).items() if x is not None and axis in AXES[name]}
    return replace(network, **{name: taken(x, AXES[name]) for name, x in given.items()})


def without_ues(network: Network, ues: Any) -> Network:
    """The network without some of its UEs. The rest keep their order.

    Args:
        network: One network, or a stack of them.
        ues: Indices, or a mask that is true for each UE to leave out. It sets a shape, so `jit`
            cannot trace it.

    Returns:
        The smaller `Network`.

    Example:
        >>> without_ues(make_network(System(), gain_db=[[-90], [-100]]), [0]).gain_db.tolist()
        [[-100.0]]
    """
    _check_type(network)
    return only_ues(network, checks.other_ues(ues, network.gain_db.shape[-2]))


def shadowed_network(
    key: PRNGKeyArray, system: System, ap_xy_m: Float[Array, "ap 2"], ue_xy_m: Float[Array, "ue 2"]
) -> Network:
    """Path gain, with the shadowing and the link states that go with the `System`'s law."""
    gain_db, rician_factor = draw_gains(key, system, ap_xy_m, ue_xy_m)
    return Network(ap_xy_m, ue_xy_m, gain_db, rician_factor=rician_factor)


def random_network(key: PRNGKeyArray, system: System, num_ues: int, num_aps: int = 16) -> Network:
    """One random setup: UEs uniform on the square, and gains with shadowing.

    Args:
        key: A JAX random key.
        system: Its `area_m`, `ap_layout`, path loss and shadowing apply.
        num_ues: K.
        num_aps: L.

    Returns:
        A `Network`. `jax.vmap` over keys gives a stack of them.

    Example:
        >>> random_network(jax.random.key(0), System(), 6, 4).gain_db.shape
        (6, 4)
    """
    check_size(num_ues, num_aps, system.antennas)
    warn_for_area(system)
    # Outside `jit`, a user's model may be written with NumPy, and its values can be checked.
    draw = _random_network if callable(system.path_loss) else _compiled_random_network
    return draw(key, system, int(num_ues), int(num_aps))


def _random_network(key: PRNGKeyArray, system: System, num_ues: int, num_aps: int) -> Network:
    ap_key, ue_key, shadow_key = jax.random.split(key, 3)
    if system.ap_layout == "grid":
        ap_xy_m = jnp.asarray(grid_xy_m(system, num_aps))
    else:
        ap_xy_m = uniform_xy_m(ap_key, system, num_aps)
    return shadowed_network(shadow_key, system, ap_xy_m, uniform_xy_m(ue_key, system, num_ues))


_compiled_random_network = jax.jit(_random_network, static_argnums=(2, 3))


def make_network(
    system: System,
    ap_xy_m: Any = None,
    ue_xy_m: Any = None,
    gain_db: Any = None,
    correlation: Any = None,
    line_of_sight: Any = None,
    ap_height_m: Any = None,
    ue_height_m: Any = None,
    ap_azimuth_deg: Any = None,
    ap_max_mw: Any = None,
    ue_max_mw: Any = None,
    ap_antennas: Any = None,
    ue_doppler: Any = None,
) -> Network:
    """A user's network, checked. Under `jit` only its shapes can be checked.

    Positions alone give path gains with no shadowing; where a link's state is random, they give
    the mean in dB over the states. Gains alone give uncorrelated fading.

    Args:
        system: Its path loss gives the gains that are not given.
        ap_xy_m: `[ap, 2]`, positions in metres.
        ue_xy_m: `[ue, 2]`.
        gain_db: `[ue, ap]`, about -100 and not divided by noise; `-inf` is no link.
        correlation: `[ue, ap, n, n]`, of the scattered part. It replaces `system.fading`.
        line_of_sight: `[ue, ap, n]`, the mean. Both are relative to the link's gain, so trace plus
            squared norm is the number of antennas. Given alone, it leaves the rest of the gain
            to the `System`'s scattering.
        ap_height_m: Above the ground; `system.ue_height_m + system.height_m` if not given. This
            and all that follow are one number, or one for each AP or UE.
        ue_height_m: Above the ground; `system.ue_height_m` if not given.
        ap_azimuth_deg: Where an AP's array faces, anticlockwise from the x axis.
        ap_max_mw: Each AP's downlink budget, in place of `system.ap_max_mw`.
        ue_max_mw: Each UE's greatest uplink power, in place of `system.uplink_max_mw`. Pilots
            keep `system.pilot_mw`.
        ap_antennas: An AP with fewer than `system.antennas` has the first ones.
        ue_doppler: Each UE's channel ageing, in place of `system.doppler`.

    Returns:
        A `Network` in single precision.

    Example:
        >>> network = make_network(System(), [[0, 0], [80, 0]], [[30, 40]], ap_max_mw=[200, 50])
        >>> network.gain_db.shape
        (1, 2)
    """
    if (ap_xy_m is None) != (ue_xy_m is None):
        missing = "ap_xy_m" if ap_xy_m is None else "ue_xy_m"
        raise InputError(f"positions are needed for both APs and UEs; {missing} is missing")
    if ap_xy_m is None and gain_db is None:
        raise InputError("a network needs positions (ap_xy_m and ue_xy_m), gain_db, or both")
    if ap_xy_m is not None:
        ap_xy_m, ue_xy_m = checks.points("ap_xy_m", ap_xy_m), checks.points("ue_xy_m", ue_xy_m)
        check_size(len(ue_xy_m), len(ap_xy_m), system.antennas)
    heights = (
        checks.one_for_each("ap_height_m", ap_height_m, ap_xy_m),
        checks.one_for_each("ue_height_m", ue_height_m, ue_xy_m),
    )
    azimuth_deg = checks.one_for_each("ap_azimuth_deg", ap_azimuth_deg, ap_xy_m)
    if from_positions := gain_db is None:
        gain_db = path_gain_db(system, ap_xy_m, ue_xy_m, *heights)
    gain_db = checks.matrix("gain_db", gain_db, "[UEs, APs]")
    check_size(gain_db.shape[0], gain_db.shape[1], system.antennas)
    if ap_xy_m is not None and gain_db.shape != (len(ue_xy_m), len(ap_xy_m)):
        raise InputError(
            f"gain_db must be [UEs, APs], which the positions make "
            f"{(len(ue_xy_m), len(ap_xy_m))}; got {gain_db.shape}"
        )
    faintest_db = system.noise_dbm + FAINTEST_OVER_NOISE_DB
    if not is_traced(gain_db):
        checks.check_gains(gain_db, faintest_db, from_positions)
    fading = checks.own_fading(correlation, line_of_sight, gain_db < faintest_db, system.antennas)
    hardware = checks.hardware(system, gain_db.shape, ap_max_mw, ue_max_mw, ap_antennas, ue_doppler)
    given: list[Any] = [ap_xy_m, ue_xy_m, gain_db, *fading, *heights, azimuth_deg, None, *hardware]
    given += rounding_m(ap_xy_m, ue_xy_m)
    network = Network(*given)
    check_network(system, network)
    if from_positions:
        warn_for_paths(system, paths_between(system, ap_xy_m, ue_xy_m, *heights))
    return jax.tree.map(_in_single_precision, network)


def rounding_m(ap_xy_m: Any, ue_xy_m: Any) -> tuple[Any, Any]:
    """What float32 leaves out of the APs' and the UEs' positions, if all APs are far out."""
    if ap_xy_m is None or is_traced(ap_xy_m, ue_xy_m) or np.abs(ap_xy_m).max(-1).min() < _FAR_M:
        return None, None
    ap_m, ue_m = ((xy - xy.astype(np.float32)).astype(np.float32) for xy in (ap_xy_m, ue_xy_m))
    return ap_m, ue_m


def _in_single_precision(array: Any) -> Array:
    with np.errstate(over="ignore"):
        return jax.device_put(array.astype(np.complex64 if array.dtype.kind == "c" else np.float32))


def check_network(system: System, network: Network) -> None:
    """Refuse what is not one network of a size that we handle, or does not fit the `System`."""
    _check_type(network)
    if network.gain_db.ndim != 2:
        raise InputError(
            f"expected one network, with gain_db [UEs, APs]; got shape {network.gain_db.shape}. "
            "Use jax.vmap for a batch"
        )
    num_ues, num_aps = network.gain_db.shape
    check_size(num_ues, num_aps, system.antennas)
    sizes = {"UEs": num_ues, "APs": num_aps, "antennas": system.antennas, "2": 2}
    for name, axes in AXES.items():
        shape = tuple(sizes[axis] for axis in axes)
        checks.check_shape(name, getattr(network, name), f"[{', '.join(axes)}]", shape)
    known = network.ap_xy_m, network.line_of_sight, network.correlation
    if system.fading == "rician" and all(array is None for array in known):
        raise InputError(
            "rician fading needs the direction of each line of sight, and this network has only "
            "gains: give make_network positions or line_of_sight, or choose another fading"
        )


def _check_type(network: object) -> None:
    if not isinstance(network, Network):
        raise InputError(f"expected a network from make_network; got {type(network).__name__}")
