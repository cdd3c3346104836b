"""The classical policies: greedy pilots, a rule for the clusters and a rule for the powers."""

from functools import partial

import jax
from jaxtyping import PRNGKeyArray

from cf_jax.channel.network import Network, gain_over_noise
from cf_jax.control.clusters import strongest_aps, strongest_on_each_pilot
from cf_jax.control.method import Decision, Method
from cf_jax.control.pilots import greedy_pilots
from cf_jax.control.power import powered
from cf_jax.phy.allocation import at_full_power
from cf_jax.system import System

_DCC_APS = 8


@partial(jax.jit, static_argnums=0)
def classical(
    name: str, key: PRNGKeyArray, system: System, network: Network, method: Method
) -> Decision:
    """The allocation of `all-aps`, `dcc` or `textbook-dcc`."""
    gain = gain_over_noise(system, network)
    pilot = greedy_pilots(gain, system.pilot_symbols)
    if name == "dcc":
        serves = strongest_aps(gain, _DCC_APS)
    elif name == "textbook-dcc":
        serves = strongest_on_each_pilot(gain, pilot, system.pilot_symbols)
    else:
        # An AP that hears nobody serves nobody. The others can null UEs for one that they miss.
        serves = (gain > 0).any(0, keepdims=True) & (gain > 0).any(1, keepdims=True)
    return powered(key, system, network, at_full_power(system, serves, pilot), method)
