"""What an allocation costs: fronthaul signalling and energy."""

import math
import numbers
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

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


@dataclass(frozen=True, kw_only=True)
class PowerModel:
    """What each AP consumes, with the numbers of Ngo et al. (2018). A pytree, like `System`.

    Attributes:
        bandwidth_hz: Turns spectral efficiency into bits a second.
        amplifier_efficiency: Radiated power over the amplifier's own.
        antenna_w: The circuits of each antenna.
        fronthaul_fixed_w: Each AP's fronthaul, whatever it carries.
        fronthaul_w_per_gbps: The same, for each Gb/s carried.
        accounting: With `served_ues` an AP carries its own UEs' data, and an idle one pays only
            `fronthaul_fixed_w`. With `all_ues` every AP is on, and carries everyone's data.
    """

    bandwidth_hz: float = 20e6
    amplifier_efficiency: float = 0.4
    antenna_w: float = 0.2
    fronthaul_fixed_w: float = 0.825
    fronthaul_w_per_gbps: float = 0.25
    accounting: str = "served_ues"

    def __post_init__(self) -> None:
        if self.accounting not in _ACCOUNTINGS:
            expected = ", ".join(_ACCOUNTINGS)
            raise InputError(f"accounting must be one of {expected}; got {self.accounting!r}")
        for name in _NUMBERS:
            object.__setattr__(self, name, _checked_number(name, getattr(self, name)))


_NUMBERS = tuple(spec.name for spec in fields(PowerModel) if spec.name != "accounting")


def _checked_number(name: str, value: Any) -> Any:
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


def _unflatten(accounting: str, values: Any) -> PowerModel:
    # JAX puts all kinds of objects in the leaves, so the checks are skipped.
    model = object.__new__(PowerModel)
    vars(model).update(zip(_NUMBERS, values, strict=True), accounting=accounting)
    return model


jax.tree_util.register_pytree_node(
    PowerModel, lambda model: ([getattr(model, n) for n in _NUMBERS], model.accounting), _unflatten
)
_USUAL_MODEL = PowerModel()


def fronthaul_load(system: System, allocation: Allocation) -> FronthaulLoad:
    """The signalling between the APs and the centre (textbook, table 5.2; the downlink by analogy).

    Centralised APs pass on every antenna's samples, whoever they serve. Distributed ones pass one
    scalar for each served UE and data symbol, and the statistics that `system.lsfd` needs.
    """
    return _fronthaul_load(system, _serves(allocation))


@jax.jit
@full_precision
def _fronthaul_load(system: System, serves: Bool[Array, "ue ap"]) -> FronthaulLoad:
    num_ues, num_aps = serves.shape
    served = serves.astype(jnp.float32)
    if system.operation == "centralised":
        streams, uplink_symbols = system.antennas * num_aps, system.pilot_symbols
    else:
        streams, uplink_symbols = served.sum(), 0
    statistics = 0
    if system.operation == "distributed" and system.lsfd != "none":
        interferers = num_ues if system.lsfd == "optimal" else (served @ served.T > 0).sum(1)
        statistics = ((3 * interferers + 1) * served.sum(1)).sum() / 2
    streams = jnp.asarray(streams, jnp.float32)
    return FronthaulLoad(
        uplink=streams * (uplink_symbols + system.uplink_symbols),
        downlink=streams * system.downlink_symbols,
        statistics=jnp.asarray(statistics, jnp.float32),
    )


def energy_efficiency(
    system: System, allocation: Allocation, result: Result, model: PowerModel = _USUAL_MODEL
) -> EnergyEfficiency:
    """Downlink bits for each joule that the APs consume, from `evaluate`'s `result`."""
    serves = _serves(allocation)
    for name, value, kind in (("result", result, Result), ("model", model, PowerModel)):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be a {kind.__name__}; got {type(value).__name__}")
    found = (*np.shape(result.downlink_se), *np.shape(result.ap_power_mw))
    if found != serves.shape:
        raise InputError(
            f"the allocation is for [UEs, APs] of {serves.shape}, and the result for {found}"
        )
    if not is_traced(system.downlink_symbols) and not system.downlink_symbols:
        raise InputError("energy efficiency is that of the downlink, and downlink_symbols is 0")
    return _energy_efficiency(
        model, system.antennas, serves, result.downlink_se, result.ap_power_mw
    )


@jax.jit
def _energy_efficiency(
    model: PowerModel, antennas: int, serves: Array, se: Array, radiated_mw: Array
) -> EnergyEfficiency:
    rate_bps = model.bandwidth_hz * se
    carries = serves if model.accounting == "served_ues" else jnp.ones_like(serves)
    consumed_w = (
        radiated_mw / 1000 / model.amplifier_efficiency
        + jnp.where(carries.any(0), antennas * model.antenna_w, 0)
        + model.fronthaul_fixed_w
        + model.fronthaul_w_per_gbps * (carries * rate_bps[:, None]).sum(0) / 1e9
    )
    # A network that radiates nothing and pays for nothing also delivers nothing.
    total_w = jnp.where(consumed_w.sum() == 0, 1, consumed_w.sum())
    return EnergyEfficiency(rate_bps.sum() / total_w, rate_bps.sum(), consumed_w)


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
