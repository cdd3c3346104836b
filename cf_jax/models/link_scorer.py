"""Where a few rounds of pricing the links would have ended after many more."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cf_jax.asymptotic.slots import at_places, total
from cf_jax.control.clusters import log_share
from cf_jax.control.priced import Prices, centred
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
        self, system: System, prices: Prices, gain: Float[Array, "ue ap"]
    ) -> Float[Array, "ap place"]:
        """The candidates' log odds. Before training they are those of `prices`."""
        layout = prices.layout
        doubt = layout.live * (1 - layout.live)
        tokens = jax.nn.silu(self.embed(_features(system, prices, doubt, gain)))
        of_ap = jnp.einsum("ls,lsf->lf", doubt / (doubt.sum(1, keepdims=True) + 0.1), tokens)
        of_ue = total(layout._replace(live=4 * doubt * jnp.minimum(prices.value, 1)), tokens)
        heard = jnp.broadcast_to(of_ap[:, None], tokens.shape), of_ue[layout.ue]
        shift, stretch = jnp.moveaxis(
            self.head(jax.nn.silu(self.mix(jnp.concatenate([tokens, *heard], -1)))), -1, 0
        )
        return prices.odds + 4 * shift + stretch * jnp.clip(prices.odds, -6, 6)


def _features(system: System, prices: Prices, doubt: Array, gain: Array) -> Array:
    layout, state = prices.layout, prices.estimate.state
    worth = prices.log_worth
    # Against the AP's last place: for this round alone, and for the links that are in doubt.
    ahead = centred(system, worth)
    usual = (worth * doubt).sum(1, keepdims=True) / (doubt.sum(1, keepdims=True) + 1e-9)
    parts = jnp.stack([jnp.ones_like(doubt), prices.value, (1 - layout.live) * prices.value], -1)
    links, held, unsure = total(layout, parts).T
    of_ue = [links * system.antennas / 16, held**3, unsure * 5, state.variation**2, prices.burden]
    features = [
        jnp.tanh(prices.odds / 6) * 2,
        2 * layout.live - 1,
        jnp.tanh(ahead / 2) * 2,
        jnp.tanh(2 * ahead),
        jnp.tanh(worth - usual),
        bounded_log(5 * prices.value),
        at_places(layout, log_share(gain).T).clip(-12) / 3 + 1,
        *(bounded_log(x)[layout.ue] for x in of_ue),
    ]
    return jnp.stack(features, axis=-1)
