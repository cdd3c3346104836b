"""`edge-temporal`: `edge` with a memory of each link, and a penalty on each change.

Attention over time estimates the gains now and over the next steps. Pilots and clusters are chosen
for the second estimate, starting from those in use, and powers for the first.
"""

from dataclasses import replace

from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.fading import second_moment
from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.clusters import limit_load
from cf_jax.control.hysteresis import InUse, hysteresis_pilots
from cf_jax.control.pilots import contamination
from cf_jax.models._flax import nnx
from cf_jax.models.memory import Memory, TimeAttention, observe
from cf_jax.models.priced_edge import PricedEdge
from cf_jax.models.proposal import BuiltIn, Proposal
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System

# The pilot contamination that a pilot change must save, for each unit of a handover's cost.
_PILOT_PENALTY = 0.75


class TemporalEdge(BuiltIn):
    """Called on one network, it has no past, and decides as `edge` does."""

    def __init__(self, *, objective: str = "max_min", rngs: nnx.Rngs) -> None:
        self.attention = TimeAttention(rngs)
        self.edge = PricedEdge(objective=objective, rngs=rngs)

    def propose(
        self, system: System, network: Network, dropout_key: PRNGKeyArray | None = None
    ) -> Proposal:
        return self.edge.propose(system, network)

    @full_precision
    def step(
        self, system: System, network: Network, memory: Memory, before: InUse, cost: Array
    ) -> tuple[Memory, Allocation]:
        """The new memory, and the allocation. A handover must gain `cost` in log SINR."""
        memory, shifts_db = self.attention(system, memory, observe(system, network))
        now, ahead = (replace(network, gain_db=network.gain_db + each) for each in shifts_db)
        linked = gain_over_noise(system, network) > 0
        losses = contamination(second_moment(system, ahead))
        pilot = hysteresis_pilots(
            losses, linked.any(1), before, _PILOT_PENALTY * cost, system.pilot_symbols
        )
        score = self.edge.link_scores(system, ahead, pilot, cost * before.serves)
        serves = limit_load(score, linked, system.pilot_symbols)
        return memory, self.edge.powered(system, now, serves, pilot)
