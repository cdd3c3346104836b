"""What a policy knows of a network: its gains, or only its UEs' positions on a site."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from cf_jax.channel.network import Network, with_position_error
from cf_jax.control.hedging import hedge_powers
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import check_array
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System

# Importing the sites takes SciPy, for which a command with no site should not wait.
if TYPE_CHECKING:
    from cf_jax.sites.site import Site

_STATIC = {"static": True}
# The gain over the noise that stands for no path, as on a site's map.
_NO_PATH_DB = -41.0
# Folded into a key, far from the numbers that the simulator folds in.
_POSITIONS = 2**30


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Knowledge:
    """`position_error_m` is what the policy is told. `simulated_error_m` is added to positions
    that are true, as those of a comparison are."""

    site: "Site | None" = None
    position_error_m: Any = None
    simulated_error_m: Any = None
    hedge: bool = field(default=True, metadata=_STATIC)
    serve_no_path: bool = field(default=False, metadata=_STATIC)

    def check(self, network: Network) -> None:
        """Refuse a network that is not on the site, and warn of UEs far outside its survey."""
        if self.site is not None:
            self.site.check(network)

    def mapped(self, network: Network) -> Network:
        """The network with the site's gains, if there is a site."""
        return network if self.site is None else _predict(self.site, network)

    def seen(self, key: PRNGKeyArray, system: System, network: Network) -> Network:
        """The network on which the policy decides."""
        if self.simulated_error_m is not None:
            key = jax.random.fold_in(key, _POSITIONS)
            network = with_position_error(key, network, self.simulated_error_m)
        network = self.mapped(network)
        if self.serve_no_path:
            linked = network.gain_db > -np.inf
            missing = ~linked & linked.any(0, keepdims=True) & linked.any(1, keepdims=True)
            floor_db = system.noise_dbm + _NO_PATH_DB
            network = replace(network, gain_db=jnp.where(missing, floor_db, network.gain_db))
        return network

    def hedged(self, system: System, seen: Network, allocation: Allocation) -> Allocation:
        """Max-min powers for `seen`, with margins for what the map may have wrong."""
        if self.site is None or not self.hedge:
            return allocation
        return _hedge_powers(system, seen, allocation, self._error_db(seen))

    @jax.jit
    def possible(self, key: PRNGKeyArray, network: Network) -> Network:
        """Gains that may be the true ones, to score on where those are not known: the map's, each
        with an independent error of its uncertainty."""
        gain_db = self.mapped(network).gain_db
        gain_db += self._error_db(network) * jax.random.normal(key, gain_db.shape, jnp.float32)
        return replace(network, gain_db=jnp.minimum(gain_db, -1))

    @jax.jit
    def _error_db(self, network: Network) -> Array:
        from cf_jax.sites.site import on_site

        assert self.site is not None
        local, error_m = replace(self.site, origin_m=(0.0, 0.0)), self.position_error_m
        return local.uncertainty_db(on_site(local, network), 0 if error_m is None else error_m)


_hedge_powers = jax.jit(hedge_powers)


def checked_knowledge(
    system: System, site: Any, position_error_m: Any, hedge: bool, serve_no_path: bool
) -> Knowledge:
    """A user's choices, refused if they would have no effect."""
    if site is not None and not _is_site(site):
        raise InputError(
            f"site must be a Site from fit_site, random_site or load_site; got "
            f"{type(site).__name__}"
        )
    if position_error_m is not None:
        position_error_m = check_array("position_error_m", position_error_m, (), "float32", 1e6)
    if site is None and (position_error_m is not None or not hedge):
        raise InputError(f"{'position_error_m' if hedge else 'hedge'} has an effect only on a site")
    if serve_no_path and system.operation != "centralised":
        raise InputError(
            "serve_no_path needs centralised operation: only a joint combiner can use what an AP "
            "hears of a UE's interferers"
        )
    return Knowledge(site, position_error_m, None, bool(hedge), bool(serve_no_path))


@jax.jit
def _predict(site: "Site", network: Network) -> Network:
    """Under `jit` it gives no warning, which is `Knowledge.check`'s job."""
    return site.predict(network)


def _is_site(site: Any) -> bool:
    from cf_jax.sites.site import Site

    return isinstance(site, Site)
