"""Combiners, precoders and powers for channels that are known: a line of sight that hardly fades.

The deterministic equivalent averages over fading, and so misses the phases that decide such a
network. Here one realisation, the mean, gives the SINRs in closed form.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from cf_jax.channel.network import Network
from cf_jax.control.balance import towards
from cf_jax.control.objectives import Objective
from cf_jax.control.precoders import (
    Tuning,
    VirtualUplink,
    duality_round,
    first_design,
    has_own_precoders,
    with_design,
)
from cf_jax.numerics.linalg import squared_modulus
from cf_jax.numerics.matrices import identity_like, solve
from cf_jax.numerics.safe import ratio
from cf_jax.numerics.tracing import full_precision, is_traced
from cf_jax.phy.ageing import ages
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import Budgets, budgets_of
from cf_jax.phy.csi import csi_of
from cf_jax.phy.distributed import link_terms
from cf_jax.phy.sinr import Link, Links, sinr, weighted_rows
from cf_jax.system import System, has_ideal_hardware

_TUNING, _ROUNDS = Tuning(0.5, 0.01, 1, 16), 30
# Past this SNR float32 loses the combiners, so they are designed for more noise than there is.
_MOST_SNR = 3e5
# Of each UE's total gain.
_MOST_SCATTERED = 0.03
# A round holds a K x K matrix for each UE and for each AP.
_MOST_ENTRIES = 2**22


def are_known(system: System, network: Network, objective: Objective) -> Any:
    """Whether the design applies. It is `False` itself wherever that is certain before tracing."""
    num_ues, num_aps = network.gain_db.shape
    fixed = isinstance(system.fading, str) and system.los_phase == "fixed"
    if network.line_of_sight is None or not (
        has_own_precoders(system, objective)
        and fixed
        and system.estimator in ("mmse", "lmmse", "perfect")
        and has_ideal_hardware(system)
        and not ages(system, network)
        and num_ues**2 * max(num_ues, num_aps) <= _MOST_ENTRIES
    ):
        return False
    xp: Any = jnp if is_traced(network) else np
    gain, mean = 10 ** (xp.asarray(network.gain_db) / 10), xp.asarray(network.line_of_sight)
    scattered = xp.where(gain > 0, gain * (1 - squared_modulus(mean).mean(-1)), 0)
    known = (scattered.sum(1) <= _MOST_SCATTERED * gain.sum(1)).all()
    return known if is_traced(known) else bool(known)


def for_known_channels(
    system: System, network: Network, allocation: Allocation, objective: Objective
) -> Allocation:
    """If the channels are known, the best combiners, precoders and powers for the allocation's
    clusters and pilots; otherwise the allocation, which must have precoders of its own."""
    known = are_known(system, network, objective)
    return allocation if known is False else _if(known, system, network, allocation, objective)


@jax.jit
def _if(known: Array, system: System, network: Network, old: Allocation, goal: Objective) -> Any:
    return lax.cond(known, lambda: _designed(system, network, old, goal), lambda: old)


@full_precision
def _designed(
    system: System, network: Network, allocation: Allocation, objective: Objective
) -> Allocation:
    budgets, improved = budgets_of(system, network), towards(objective)
    csi = csi_of(system, network, allocation.pilot, allocation.pilot_mw)
    error = jnp.einsum("ilnn->il", csi.error_covariance).real / system.antennas
    gain = squared_modulus(csi.statistics.mean).sum(-1)
    total_mw, first = first_design(_TUNING, budgets.ap_mw, allocation.uplink_mw)

    def links(power_mw: Array, noise: Array) -> Links:
        return _links(budgets, csi.statistics.mean, error, allocation.serves, power_mw, noise)

    def excess(power_mw: Array, noise: Array) -> Array:
        """The factor by which a design's greatest SNR is too high."""
        return jnp.maximum((power_mw * weighted_rows(gain, 1 / noise)).max() / _MOST_SNR, 1)

    def redesign(last: tuple[Array, VirtualUplink], _: None) -> tuple[Any, Any]:
        uplink_mw, virtual = last
        ones = jnp.ones_like(virtual.noise)
        design_mw = uplink_mw / excess(uplink_mw, ones)
        virtual = virtual._replace(noise=virtual.noise * excess(virtual.design_mw, virtual.noise))
        both = jax.vmap(links)(
            jnp.stack([design_mw, virtual.design_mw]), jnp.stack([ones, virtual.noise])
        )
        up, down = (Link(*(x[index] for x in link)) for index, link in enumerate(both))
        uplink_mw = budgets.within_limits(improved(up, uplink_mw, _TUNING.power_steps))
        new = duality_round(_TUNING, improved, budgets.ap_mw, total_mw, down, virtual)
        # A round keeps only the pooled budget, and these powers keep each AP's.
        sent_mw = improved(down, new.downlink_mw, _TUNING.power_steps)
        value = objective.among(down.signal > 0).value(jnp.log1p(sinr(down, sent_mw)))
        found = replace(allocation, uplink_mw=uplink_mw, design_mw=design_mw)
        return (uplink_mw, new), (with_design(found, virtual._replace(downlink_mw=sent_mw)), value)

    _, (each, value) = lax.scan(redesign, (allocation.uplink_mw, first), length=_ROUNDS)
    return jax.tree.map(lambda x: x[value.argmax()], each)


def _links(
    budgets: Budgets,
    h: Complex[Array, "ue ap n"],
    error: Float[Array, "ue ap"],
    serves: Array,
    power_mw: Array,
    noise: Array,
) -> Links:
    """The links of `cluster_mmse` for these powers and this noise, with estimates `h` and errors
    that are white at each AP. As there, v_k = Z^-1 G (I + G^H Z^-1 G)^-1 e_k; but each AP's part of
    G^H Z^-1 G is found once, for all the UEs that it serves."""
    g = jnp.sqrt(jnp.maximum(power_mw, 1e-12 * budgets.ue_mw))[:, None, None] * h
    weight = serves / (noise + weighted_rows(error.T, power_mw))[None]
    gram = jnp.einsum("kl,lij->kij", weight + 0j, jnp.einsum("iln,jln->lij", g.conj(), g))
    own = identity_like(gram[0])[..., None]
    mix = solve(identity_like(gram) + gram, own)[..., 0]
    v = weight[..., None] * jnp.einsum("ki,iln->kln", mix, g)
    at_ap = squared_modulus(v).sum(-1)
    norm = at_ap.sum(1, keepdims=True)
    share = ratio(at_ap, norm)
    passed = ratio(squared_modulus(jnp.einsum("kln,iln->ki", v.conj(), h)), norm)
    signal, coupling = link_terms(passed, share @ error.T)
    return Links(
        Link(signal, coupling, budgets.uplink_limits),
        Link(signal, coupling.T, budgets.downlink_limits(share)),
    )
