"""`edge`: dual-based association and the deterministic equivalent, each with a learned correction.

Pilots are refined. A few rounds of dual ascent rank the links, and `LinkScorer` says where many
would end. For those clusters the deterministic equivalent designs the combiners and precoders,
`Corrector` removes its errors, and fixed-point steps give the powers. In distributed operation
`LocalStatistics` stands in for the simulator instead. No weight depends on K, L, N or tau_p.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from cf_jax.asymptotic.slots import Slots, at_slots, with_clusters
from cf_jax.channel.fading import second_moment
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.association import Duals, dual_ascent, initial_duals, rounded_scores
from cf_jax.control.balance import (
    both_powers,
    first_estimate,
    layout_of,
    match_estimate,
    towards,
    with_margins,
)
from cf_jax.control.clusters import limit_load, log_share
from cf_jax.control.objectives import objective_of
from cf_jax.control.pilots import contamination, refined_pilots
from cf_jax.control.precoders import design_precoders, has_own_precoders
from cf_jax.models._flax import nnx
from cf_jax.models.corrector import Corrector, Receivers
from cf_jax.models.link_scorer import LinkScorer
from cf_jax.models.local_statistics import LocalStatistics, network_wide
from cf_jax.models.proposal import BuiltIn, Proposal
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.sinr import Links
from cf_jax.system import System

_DUAL_ROUNDS, _RECEIVER_ROUNDS, _PRECODER_ROUNDS, _BALANCE_STEPS = 4, 7, 6, 24
_MARGIN = 0.03
# `evaluate` scales downlink powers down and never up, so aim past the estimated limit.
_HEADROOM = 1.2


class Workings(NamedTuple):
    """An allocation, with what training checks: the statistics that the model expects, the dual
    variables that it read and the odds that it gave. There are no dual variables where every AP can
    serve every UE, and no statistics in distributed operation."""

    allocation: Allocation
    expected: Links | None
    duals: Duals | None
    odds: Float[Array, "ap slot"] | None


class PricedEdge(BuiltIn):
    """The model behind `edge`. It reads gains, and directions if the network has positions.

    Its three stages can be called apart, to replace one of them.
    """

    def __init__(self, *, objective: str = "max_min", rngs: nnx.Rngs) -> None:
        objective_of(objective)
        self.objective = objective
        self.scorer, self.corrector = LinkScorer(rngs), Corrector(rngs)
        self.statistics = LocalStatistics(rngs=rngs)

    def propose(
        self, system: System, network: Network, dropout_key: PRNGKeyArray | None = None
    ) -> Proposal:
        return Proposal(self.workings(system, network).allocation)

    @full_precision
    def workings(self, system: System, network: Network) -> Workings:
        """All three stages."""
        gain, pilot = gain_over_noise(system, network), self.pilots(system, network)
        layout = layout_of(system, network, pilot, gain > 0)
        score, duals, odds = self._scores(system, layout, gain)
        serves = gain > 0 if duals is None else limit_load(score, gain > 0, system.pilot_symbols)
        layout = with_clusters(system, layout, serves)
        return Workings(*self._powers(system, network, layout, serves, pilot), duals, odds)

    @full_precision
    def pilots(self, system: System, network: Network) -> Int[Array, " ue"]:
        """Refined pilots."""
        losses = contamination(second_moment(system, network))
        return refined_pilots(losses, gain_over_noise(system, network), system.pilot_symbols)

    @full_precision
    def link_scores(
        self, system: System, network: Network, pilot: Array, toll: Array | None = None
    ) -> Float[Array, "ue ap"]:
        """Log odds that each link is served. An AP takes its tau_p best.

        `toll` is a handover penalty: for each link in use, the log SINR that a change must gain.
        """
        gain = gain_over_noise(system, network)
        layout = layout_of(system, network, pilot, gain > 0)
        return self._scores(system, layout, gain, toll)[0]

    @full_precision
    def powered(
        self, system: System, network: Network, serves: Bool[Array, "ue ap"], pilot: Array
    ) -> Allocation:
        """Receivers, precoders and powers for clusters in which no AP has more than tau_p UEs."""
        layout = layout_of(system, network, pilot, serves)
        return self._powers(system, network, layout, serves, pilot)[0]

    def _scores(
        self, system: System, layout: Slots, gain: Array, penalty: Array | None = None
    ) -> tuple[Array, Duals | None, Array | None]:
        if len(gain) <= system.pilot_symbols:
            return log_share(gain), None, None
        # Clusters are a mask, so no derivative is lost.
        system, layout, gain = jax.lax.stop_gradient((system, layout, gain))
        duals = initial_duals(system, layout, gain, 0 if penalty is None else penalty > 0)
        if penalty is not None:
            duals = duals._replace(penalty=at_slots(duals.layout, penalty.T))
        duals = dual_ascent(system, duals, _DUAL_ROUNDS, objective_of(self.objective))
        odds = self.scorer(system, duals, gain)
        return rounded_scores(system, duals, jax.lax.stop_gradient(odds), gain), duals, odds

    def _powers(
        self, system: System, network: Network, layout: Slots, serves: Array, pilot: Array
    ) -> tuple[Allocation, Links | None]:
        goal = objective_of(self.objective)
        if system.operation == "distributed":
            return network_wide(self.statistics, system, network, serves, pilot, goal), None
        improved, ones = towards(goal), jnp.ones(serves.shape[1], jnp.float32)
        first = first_estimate(layout, serves.any(1))
        estimate = match_estimate(system, layout, first, _RECEIVER_ROUNDS, improved)
        combiners = Receivers(*estimate, ones, jnp.float32(0))
        precoders, design = combiners._replace(downlink=jnp.float32(1)), (None, None)
        if has_own_precoders(system, goal):
            own = design_precoders(system, layout, estimate, _PRECODER_ROUNDS, improved)
            precoders, design = Receivers(*own[:3], jnp.float32(1)), own[1:3]
        both = jax.tree.map(lambda *x: jnp.stack(x), combiners, precoders)
        up, down = jax.vmap(lambda each: self.corrector(system, layout, each))(both)
        links = Links(jax.tree.map(lambda x: x[0], up), jax.tree.map(lambda x: x[1], down))
        powers = both_powers(goal, links, estimate.uplink_mw, _BALANCE_STEPS)
        if goal.equalises:
            powers = [
                with_margins(*pair, _MARGIN, _BALANCE_STEPS)
                for pair in zip(links, powers, strict=True)
            ]
        uplink_mw, downlink_mw = layout.budgets.within_limits(powers[0]), _HEADROOM * powers[1]
        return Allocation(serves, pilot, uplink_mw, downlink_mw, uplink_mw, None, *design), links
