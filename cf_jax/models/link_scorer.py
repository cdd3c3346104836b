"""Where a few rounds of dual-based association would have ended after many more."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cf_jax.asymptotic.slots import at_slots, total
from cf_jax.control.association import Duals, subtract_multiplier
from cf_jax.control.clusters import log_share
from cf_jax.models._flax import nnx
from cf_jax.models.proposal import bounded_log
from cf_jax.system import System

_FEATURES, _WIDTH = 12, 24


class LinkScorer(nnx.Module):
    """A token for each candidate link, which hears from its AP's and its UE's undecided links."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        self.embed = nnx.Linear(_FEATURES, _WIDTH, rngs=rngs)
        self.mix = nnx.Linear(3 * _WIDTH, _WIDTH, rngs=rngs)
        self.head = nnx.Linear(_WIDTH, 2, kernel_init=nnx.initializers.zeros, rngs=rngs)

    def __call__(
        self, system: System, duals: Duals, gain: Float[Array, "ue ap"]
    ) -> Float[Array, "ap slot"]:
        """The candidates' log odds. Before training they are those of `duals`."""
        layout = duals.layout
        doubt = layout.live * (1 - layout.live)
        tokens = jax.nn.silu(self.embed(_features(system, duals, doubt, gain)))
        of_ap = jnp.einsum("ls,lsf->lf", doubt / (doubt.sum(1, keepdims=True) + 0.1), tokens)
        of_ue = total(layout._replace(live=4 * doubt * jnp.minimum(duals.value, 1)), tokens)
        heard = jnp.broadcast_to(of_ap[:, None], tokens.shape), of_ue[layout.ue]
        shift, stretch = jnp.moveaxis(
            self.head(jax.nn.silu(self.mix(jnp.concatenate([tokens, *heard], -1)))), -1, 0
        )
        return duals.odds + 4 * shift + stretch * jnp.clip(duals.odds, -6, 6)


def _features(system: System, duals: Duals, doubt: Array, gain: Array) -> Array:
    layout, state = duals.layout, duals.estimate.state
    utility = duals.log_utility
    # Against the AP's last slot: for this round alone, and for the links that are in doubt.
    ahead = subtract_multiplier(system, utility)
    usual = (utility * doubt).sum(1, keepdims=True) / (doubt.sum(1, keepdims=True) + 1e-9)
    parts = jnp.stack([jnp.ones_like(doubt), duals.value, (1 - layout.live) * duals.value], -1)
    links, held, unsure = total(layout, parts).T
    of_ue = [
        links * system.antennas / 16,
        held**3,
        unsure * 5,
        state.variation**2,
        duals.ue_utility,
    ]
    features = [
        jnp.tanh(duals.odds / 6) * 2,
        2 * layout.live - 1,
        jnp.tanh(ahead / 2) * 2,
        jnp.tanh(2 * ahead),
        jnp.tanh(utility - usual),
        bounded_log(5 * duals.value),
        at_slots(layout, log_share(gain).T).clip(-12) / 3 + 1,
        *(bounded_log(x)[layout.ue] for x in of_ue),
    ]
    return jnp.stack(features, axis=-1)
