"""What an allocation costs: fronthaul signalling and energy."""

import math
import numbers
import warnings
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from cf_jax.channel.network import Network, check_network
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import full_precision, is_traced
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.system import System

_ACCOUNTINGS = ("served_ues", "all_ues")


class FronthaulLoad(NamedTuple):
    """Complex scalars that cross the fronthaul of the whole network.

    `uplink` and `downlink` are sent in each coherence block, and `statistics` each time that the
    channels' statistics change.
    """

    uplink: Float[Array, ""]
    downlink: Float[Array, ""]
    statistics: Float[Array, ""]


class EnergyEfficiency(NamedTuple):
    """The downlink's `bits_per_joule`: `throughput_bps` over the sum of `consumed_w`."""

    bits_per_joule: Float[Array, ""]
    throughput_bps: Float[Array, ""]
    consumed_w: Float[Array, " ap"]


class _Unset(float):
    """A bandwidth that the user left to the `System`. It reads as the default one."""


_SYSTEMS_BANDWIDTH = _Unset(System.bandwidth_hz)


@dataclass(frozen=True, kw_only=True)
class PowerModel:
    """What each AP consumes, with the numbers of Ngo et al. (2018). A pytree, like `System`.

    Attributes:
        bandwidth_hz: Leave it out, and the `System`'s is used. One that is given is used in its
            place, with a warning if they differ.
        amplifier_efficiency: Radiated power over the amplifier's own. It draws power only during
            the downlink's symbols.
        antenna_w: The circuits of each antenna.
        fronthaul_fixed_w: Each AP's fronthaul, whatever it carries.
        fronthaul_w_per_gbps: The same, for each Gb/s carried.
        accounting: With `served_ues` an AP carries its own UEs' data, and one that serves nobody
            is off. With `all_ues` every AP is on, and carries everyone's data.
        sleep_w: All that an AP draws while it is off.
    """

    bandwidth_hz: float = _SYSTEMS_BANDWIDTH
    amplifier_efficiency: float = 0.4
    antenna_w: float = 0.2
    fronthaul_fixed_w: float = 0.825
    fronthaul_w_per_gbps: float = 0.25
    accounting: str = "served_ues"
    sleep_w: float = 0.0

    def __post_init__(self) -> None:
        if self.accounting not in _ACCOUNTINGS:
            expected = ", ".join(_ACCOUNTINGS)
            raise InputError(f"accounting must be one of {expected}; got {self.accounting!r}")
        for name in _NUMBERS:
            object.__setattr__(self, name, _checked_number(name, getattr(self, name)))
        if self.accounting == "all_ues" and not is_traced(self.sleep_w) and self.sleep_w:
            raise InputError("sleep_w has no effect with accounting all_ues, where no AP is off")


_NUMBERS = tuple(spec.name for spec in fields(PowerModel) if spec.name != "accounting")


def _checked_number(name: str, value: Any) -> Any:
    if name == "bandwidth_hz" and isinstance(value, _Unset):
        return value
    if getattr(value, "shape", None) == ():
        if is_traced(value):
            return value
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number; got {value!r}")
    number = float(value)
    allowed, expected = {
        "bandwidth_hz": (number > 0, "more than 0"),
        "amplifier_efficiency": (0 < number <= 1, "more than 0 and at most 1"),
    }.get(name, (number >= 0, "0 or more"))
    if not allowed:
        raise InputError(f"{name} must be {expected}; got {value}")
    return number


def _flatten(model: PowerModel) -> tuple[list[Any], str]:
    values = (getattr(model, name) for name in _NUMBERS)
    return [None if isinstance(value, _Unset) else value for value in values], model.accounting


def _unflatten(accounting: str, values: Any) -> PowerModel:
    # JAX puts all kinds of objects in the leaves, so the checks are skipped.
    model = object.__new__(PowerModel)
    vars(model).update(zip(_NUMBERS, values, strict=True), accounting=accounting)
    if model.bandwidth_hz is None:
        object.__setattr__(model, "bandwidth_hz", _SYSTEMS_BANDWIDTH)
    return model


jax.tree_util.register_pytree_node(PowerModel, _flatten, _unflatten)
USUAL_MODEL = PowerModel()


def check_model(system: System, model: PowerModel) -> None:
    """Refuse what is no `PowerModel`, and warn if it has a bandwidth of its own."""
    if not isinstance(model, PowerModel):
        raise InputError(f"model must be a PowerModel; got {type(model).__name__}")
    own, systems = _bandwidth_hz(system, model), system.bandwidth_hz
    if not is_traced(own, systems) and not math.isclose(own, systems, rel_tol=1e-6):
        warnings.warn(
            f"energy is reckoned with the PowerModel's bandwidth_hz, {own:g}, while the System's "
            f"is {systems:g}: set it in the System alone",
            stacklevel=3,
        )


def _bandwidth_hz(system: System, model: PowerModel) -> float:
    return system.bandwidth_hz if isinstance(model.bandwidth_hz, _Unset) else model.bandwidth_hz


def fronthaul_load(
    system: System, allocation: Allocation, network: Network | None = None
) -> FronthaulLoad:
    """The signalling between the APs and the CPU (textbook, table 5.2; the downlink by analogy).

    Centralised APs pass on every antenna's samples. Distributed ones pass one scalar for each
    served UE and data symbol, and the statistics that `system.lsfd` needs. An AP that serves nobody
    is off, and sends nothing.

    Args:
        system: The radio's parameters.
        allocation: Only its clusters count.
        network: Needed only if its APs have their own numbers of antennas.

    Returns:
        The complex scalars `uplink` and `downlink` of each coherence block, and `statistics`.

    Example:
        >>> one_of_two = Allocation(np.array([[True, False]]), *np.zeros((3, 1)))
        >>> float(fronthaul_load(System(), one_of_two).downlink)
        400.0
    """
    serves = _serves(allocation)
    return _fronthaul_load(system, serves, _antennas(system, network, serves))


@jax.jit
@full_precision
def _fronthaul_load(system: System, serves: Bool[Array, "ue ap"], antennas: Array) -> FronthaulLoad:
    served = serves.astype(jnp.float32)
    if system.operation == "centralised":
        streams, uplink_symbols = (antennas * serves.any(0)).sum(), system.pilot_symbols
    else:
        streams, uplink_symbols = served.sum(), 0
    statistics = 0
    if system.operation == "distributed" and system.lsfd != "none":
        interferers = len(serves) if system.lsfd == "optimal" else (served @ served.T > 0).sum(1)
        statistics = ((3 * interferers + 1) * served.sum(1)).sum() / 2
    streams = jnp.asarray(streams, jnp.float32)
    return FronthaulLoad(
        uplink=streams * (uplink_symbols + system.uplink_symbols),
        downlink=streams * system.downlink_symbols,
        statistics=jnp.asarray(statistics, jnp.float32),
    )


def energy_efficiency(
    system: System,
    allocation: Allocation,
    result: Result,
    model: PowerModel = USUAL_MODEL,
    network: Network | None = None,
) -> EnergyEfficiency:
    """Downlink bits for each joule that the APs consume.

    Args:
        system: The radio's parameters.
        allocation: Its clusters say which APs are on, and whose data they carry.
        result: What `evaluate` made of it.
        model: What an AP consumes.
        network: Needed only if its APs have their own numbers of antennas.

    Returns:
        `bits_per_joule`, `throughput_bps`, and each AP's `consumed_w` `[L]`.

    Example:
        >>> one_of_two = Allocation(np.array([[True, False]]), *np.zeros((3, 1)))
        >>> result = Result(*np.ones((3, 1)), ap_power_mw=np.array([200.0, 0]))
        >>> [round(float(x), 2) for x in energy_efficiency(System(), one_of_two, result).consumed_w]
        [1.88, 0.0]
    """
    serves = _serves(allocation)
    if not isinstance(result, Result):
        raise InputError(f"result must be a Result; got {type(result).__name__}")
    check_model(system, model)
    found = (*np.shape(result.downlink_se), *np.shape(result.ap_power_mw))
    if found != serves.shape:
        raise InputError(
            f"the allocation is for [UEs, APs] of {serves.shape}, and the result for {found}"
        )
    if not is_traced(system.downlink_symbols) and not system.downlink_symbols:
        raise InputError("energy efficiency is that of the downlink, and downlink_symbols is 0")
    antennas = _antennas(system, network, serves)
    return efficiency(system, model, antennas, serves, result.downlink_se, result.ap_power_mw)


@jax.jit
def efficiency(
    system: System, model: PowerModel, antennas: Array, serves: Array, se: Array, radiated_mw: Array
) -> EnergyEfficiency:
    """`energy_efficiency` without its checks."""
    rate_bps = _bandwidth_hz(system, model) * se
    carries = serves if model.accounting == "served_ues" else jnp.ones_like(serves)
    on_w = (
        system.downlink_prelog * radiated_mw / 1000 / model.amplifier_efficiency
        + fixed_w(model, antennas)
        + model.fronthaul_w_per_gbps * (carries * rate_bps[:, None]).sum(0) / 1e9
    )
    consumed_w = jnp.where(carries.any(0), on_w, model.sleep_w)
    # A network that radiates nothing and pays for nothing also delivers nothing.
    total_w = jnp.where(consumed_w.sum() == 0, 1, consumed_w.sum())
    return EnergyEfficiency(rate_bps.sum() / total_w, rate_bps.sum(), consumed_w)


def fixed_w(model: PowerModel, antennas: Any) -> Any:
    """What an AP that is on draws before it sends or carries anything."""
    return antennas * model.antenna_w + model.fronthaul_fixed_w


def _antennas(system: System, network: Network | None, serves: Array) -> Any:
    if network is None:
        return np.full(serves.shape[1], system.antennas, np.float32)
    check_network(system, network)
    if network.gain_db.shape != serves.shape:
        raise InputError(
            f"the allocation is for [UEs, APs] of {serves.shape}, and the network has "
            f"{network.gain_db.shape}"
        )
    return antennas_of(system, network)


def antennas_of(system: System, network: Network) -> Float[Any, " ap"]:
    """How many antennas each AP has."""
    if network.ap_antennas is None:
        return np.full(network.gain_db.shape[-1], system.antennas, np.float32)
    return network.ap_antennas


def _serves(allocation: Allocation) -> Any:
    if not isinstance(allocation, Allocation):
        raise InputError(f"expected an Allocation; got {type(allocation).__name__}")
    serves = (jnp if is_traced(allocation.serves) else np).asarray(allocation.serves)
    if serves.ndim != 2:
        raise InputError(
            f"expected one allocation, with serves [UEs, APs]; got shape {serves.shape}. "
            "Use jax.vmap for a batch"
        )
    if isinstance(serves, np.ndarray) and not np.isin(serves, (0, 1)).all():
        raise InputError("serves must hold only true and false, or 1 and 0")
    return serves.astype(bool)
