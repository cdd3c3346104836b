"""`edge-local`: every decision is made at an AP, from its own links and its neighbours' messages.

`local_access` settles masters, pilots and clusters. Each AP then predicts its own moments
(`local_statistics`), and `local_power` runs its rounds on them. Half way, the APs design their
combiners anew for the uplink powers so far.

Past reading the gains, an AP works on a fixed number of UEs. No loop's length depends on the data,
and nothing is summed, ranked or scaled over the network.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from cf_jax._kernels.csi import csi_statistics
from cf_jax.asymptotic.local_equivalent import LocalCsi
from cf_jax.channel.fading import fading
from cf_jax.channel.network import Network, gain_over_noise, only_aps, only_ues
from cf_jax.control.rules import total_and_share
from cf_jax.models import local_power
from cf_jax.models._flax import nnx
from cf_jax.models.local_access import Access, access, check_operation
from cf_jax.models.local_power import ROUNDS, Downlink, Problem, StepRule, Uplink
from cf_jax.models.local_statistics import LocalStatistics, Predicted
from cf_jax.models.proposal import BuiltIn, Proposal
from cf_jax.numerics.batching import in_cached_blocks
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import Budgets, budgets_of
from cf_jax.system import System

_DESIGNS = 2
# The work of this many APs fits a CPU's cache.
_BLOCK = 25
# Rounding must not take an AP past its budget, or `evaluate` would scale every AP down.
_MARGIN = 1 - 1e-5

Predictor = Callable[[System, LocalCsi, Array, Array], Predicted]


class LocalEdge(BuiltIn):
    """One set of weights, which every AP holds."""

    def __init__(self, *, rngs: nnx.Rngs) -> None:
        self.statistics = LocalStatistics(rngs=rngs)
        self.uplink = StepRule(rngs)
        self.downlink = StepRule(rngs)

    def propose(
        self, system: System, network: Network, dropout_key: PRNGKeyArray | None = None
    ) -> Proposal:
        return Proposal(self.decide(system, network, self.statistics))

    def neighbours(self, system: System, network: Network) -> Bool[Array, "ap other"]:
        """Which APs exchange messages: each with the masters of the UEs that it tracks."""
        chosen = access(gain_over_noise(system, network), system.pilot_symbols)
        ap = jnp.arange(len(chosen.tracked))[:, None]
        master = chosen.master[chosen.tracked]
        counted = (chosen.heard & (master != ap)).astype(jnp.float32)
        talks = jnp.zeros((len(ap), len(ap)), jnp.float32).at[ap, master].add(counted)
        return talks + talks.T > 0

    @full_precision
    def decide(self, system: System, network: Network, predict: Predictor) -> Allocation:
        """The allocation, on the moments that `predict` gives."""
        check_operation(system)
        gain = gain_over_noise(system, network)
        chosen = access(gain, system.pilot_symbols)
        budgets = jax.tree.map(jnp.asarray, budgets_of(system, network))
        num_aps, ap = gain.shape[1], jnp.arange(gain.shape[1])[:, None]
        known = in_cached_blocks(partial(_known, system, network, chosen), num_aps, _BLOCK)

        def with_design(last: tuple[Uplink, Downlink], turns: Array) -> tuple[tuple, Array]:
            design_mw = _uplink_mw(budgets, chosen, last[0])
            at_aps = partial(_problems, system, budgets, predict, chosen, known, design_mw)
            up, down = in_cached_blocks(at_aps, num_aps, _BLOCK)

            def one_round(last: tuple[Uplink, Downlink], turn: Array) -> tuple[tuple, None]:
                uplink = local_power.uplink_round(self.uplink, chosen, up, turn, last[0])
                downlink = local_power.downlink_round(self.downlink, chosen, down, turn, last[1])
                return (uplink, downlink), None

            return lax.scan(one_round, last, turns)[0], design_mw

        served = gain[chosen.served, ap]
        first = local_power.first_uplink(chosen, served), local_power.first_downlink(chosen, served)
        turns = jnp.arange(ROUNDS).reshape(_DESIGNS, -1)
        (uplink, downlink), designs_mw = lax.scan(with_design, first, turns)

        serves = jnp.zeros(gain.shape, bool).at[chosen.served, ap].set(chosen.live)
        at_slots = _MARGIN * budgets.ap_mw[:, None] * downlink.amplitude**2
        link_mw = jnp.zeros_like(gain).at[chosen.served, ap].set(at_slots)
        downlink_mw, share = total_and_share(link_mw, serves)
        uplink_mw = _uplink_mw(budgets, chosen, uplink)
        return Allocation(serves, chosen.pilot, uplink_mw, downlink_mw, designs_mw[-1], share)


def _uplink_mw(budgets: Budgets, chosen: Access, uplink: Uplink) -> Array:
    return budgets.ue_mw * jnp.exp(uplink.state.level) * chosen.admitted


def _problems(
    system: System,
    budgets: Budgets,
    predict: Predictor,
    chosen: Access,
    known: tuple,
    design_mw: Array,
    aps: Array,
) -> tuple[Problem, Problem]:
    """The moments of these APs, as the uplink's rounds and the downlink's take them."""
    chosen = chosen.at(aps)
    estimate_root, mean, error = jax.tree.map(lambda x: jnp.moveaxis(x[aps], 0, -2), known)
    csi = LocalCsi(estimate_root, mean, error, _pilots(system, chosen), chosen.slot)
    moments = predict(system, csi, chosen.live, design_mw[chosen.tracked])
    return (
        local_power.problem(chosen, moments, budgets.ue_mw[chosen.tracked][:, None]),
        local_power.problem(chosen, moments, budgets.ap_mw[aps, None, None]),
    )


def _pilots(system: System, chosen: Access) -> Array:
    return chosen.tracked if system.pilots == "ideal" else chosen.pilot[chosen.tracked]


def _known(system: System, network: Network, chosen: Access, aps: Array) -> tuple:
    """Each AP's CSI statistics, from a network of just that AP and the UEs it tracks."""

    def at_ap(
        ap: Array, ues: Array, heard: Array, pilot: Array
    ) -> tuple[Array, Array | None, Array]:
        alone = only_ues(only_aps(network, ap[None]), ues)
        alone = replace(alone, gain_db=jnp.where(heard[:, None], alone.gain_db, -jnp.inf))
        csi = csi_statistics(system, fading(system, alone), pilot)
        return jax.tree.map(lambda x: x[..., 0], csi[:3])

    chosen = chosen.at(aps)
    return jax.vmap(at_ap)(aps, chosen.tracked, chosen.heard, _pilots(system, chosen))
