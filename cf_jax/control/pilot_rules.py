"""Rules for an allocation's `pilot` and `pilot_mw`. Each works under `jit` and `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from cf_jax.channel.fading import has_antenna, second_moment
from cf_jax.channel.network import Network, check_network, gain_over_noise
from cf_jax.control.pilots import contamination, greedy_pilots, refined_pilots
from cf_jax.limits import MAX_APS, MAX_UES, check_count
from cf_jax.numerics.safe import ratio, root
from cf_jax.numerics.tracing import full_precision
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.csi import checked_pilot
from cf_jax.system import System

__all__ = ["greedy", "least_contamination", "min_max_error_power", "ngo_greedy", "random"]

Pilot = Int[Array, " ue"]
# The least share of full pilot power, as in Mai et al.'s code.
_LEAST_POWER = 0.01
_POWER_ROUNDS = 60


def greedy(system: System, network: Network) -> Pilot:
    """The textbook's pilots (algorithm 4.1), which the classical policies use by default.

    The first tau_p UEs take a pilot each. Each later UE takes the pilot with the least total gain
    so far at its own strongest AP.

    Args:
        system: Its `pilot_symbols` is the number of pilots.
        network: One network.

    Returns:
        `[ue]`, each UE's pilot, from 0.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System(pilot_symbols=2)
        >>> network = cf.make_network(system, gain_db=[[-80, -120], [-120, -80], [-85, -120]])
        >>> cf.pilots.greedy(system, network).tolist()
        [0, 1, 1]
    """
    check_network(system, network)
    return _greedy(system, network)


def random(key: PRNGKeyArray, system: System, network: Network, even: bool = False) -> Pilot:
    """Pilots at random.

    Args:
        key: A JAX random key.
        system: Its `pilot_symbols` is the number of pilots.
        network: One network.
        even: Give each pilot to equally many UEs, or one more. Otherwise each UE draws alone.

    Returns:
        `[ue]`, each UE's pilot, from 0.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System(pilot_symbols=2)
        >>> network = cf.make_network(system, gain_db=[[-80], [-90], [-100], [-110]])
        >>> sorted(cf.pilots.random(jax.random.key(0), system, network, even=True).tolist())
        [0, 0, 1, 1]
    """
    check_network(system, network)
    return (_random_even if even else _random)(key, system, network)


def ngo_greedy(key: PRNGKeyArray, system: System, network: Network, rounds: int = 4) -> Pilot:
    """The greedy pilots of Ngo et al. (2017).

    They start at random. In each round, the UE with the worst uplink SINR moves to the pilot whose
    other UEs have the least total gain. The SINR is the paper's: all APs, MR, no LSFD, full power
    and uncorrelated Rayleigh fading.

    Args:
        key: It starts from `random` with this key.
        system: The radio's parameters.
        network: One network.
        rounds: How many times a UE moves. The authors' code has 4.

    Returns:
        `[ue]`, each UE's pilot, from 0.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System(pilot_symbols=2)
        >>> network = cf.make_network(system, gain_db=[[-80], [-110]])
        >>> sorted(cf.pilots.ngo_greedy(jax.random.key(0), system, network).tolist())
        [0, 1]
    """
    check_network(system, network)
    check_count("rounds", rounds, MAX_UES, least=0)
    return _ngo_greedy(key, system, network, int(rounds))


def least_contamination(system: System, network: Network) -> Pilot:
    """Pilots with little contamination, by the search that `joint` and `edge` use.

    Two UEs conflict as far as their APs hear both from one direction. Weakest first, each UE takes
    the pilot of least conflict; then UEs move or swap until that no longer lowers the total.

    Args:
        system: The radio's parameters.
        network: One network.

    Returns:
        `[ue]`, each UE's pilot, from 0.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System(pilot_symbols=2)
        >>> network = cf.make_network(system, gain_db=[[-80, -120], [-120, -81], [-85, -120]])
        >>> pilot = cf.pilots.least_contamination(system, network)
        >>> bool(pilot[0] != pilot[2])
        True
    """
    check_network(system, network)
    return _least_contamination(system, network)


def min_max_error_power(
    system: System, network: Network, pilot: Pilot, aps: int = 3
) -> Float[Array, " ue"]:
    """Pilot powers that minimise the largest estimation error on each pilot.

    This is the problem of Mai, Ngo, Egan and Duong (2018). A UE's error is the normalised mean
    squared error of MMSE estimates in uncorrelated Rayleigh fading, averaged over its strongest
    APs. Strong UEs turn down, by 20 dB at most, and so contaminate weak ones less.

    Args:
        system: Its `pilot_mw` is the greatest power.
        network: One network.
        pilot: `[ue]`, each UE's pilot.
        aps: How many of a UE's strongest APs count.

    Returns:
        `[ue]`, for `Allocation.pilot_mw`. A UE that has a pilot to itself keeps full power.

    Example:
        >>> import cf_jax as cf
        >>> network = cf.make_network(cf.System(), gain_db=[[-80], [-90], [-80]])
        >>> cf.pilots.min_max_error_power(cf.System(), network, [0, 0, 1]).round().tolist()
        [10.0, 100.0, 100.0]
    """
    check_network(system, network)
    check_count("aps", aps, MAX_APS)
    aps = min(int(aps), network.gain_db.shape[1])
    return _min_max_error_power(system, network, checked_pilot(system, network, pilot), aps)


@jax.jit
def _greedy(system: System, network: Network) -> Pilot:
    return greedy_pilots(gain_over_noise(system, network), system.pilot_symbols)


@jax.jit
def _random(key: PRNGKeyArray, system: System, network: Network) -> Pilot:
    return jax.random.randint(key, (len(network.gain_db),), 0, system.pilot_symbols, jnp.int32)


@jax.jit
def _random_even(key: PRNGKeyArray, system: System, network: Network) -> Pilot:
    # Absent UEs come last, so that the others are still spread evenly.
    absent = ~gain_over_noise(system, network).any(1)
    turn = jax.random.uniform(key, absent.shape, jnp.float32) + absent
    return jnp.argsort(jnp.argsort(turn)).astype(jnp.int32) % system.pilot_symbols


@jax.jit
@full_precision
def _ngo_greedy(key: PRNGKeyArray, system: System, network: Network, rounds: int) -> Pilot:
    # Pilots are whole numbers, so no derivative is lost, and the loop needs none.
    system, network = lax.stop_gradient((system, network))
    gain, antennas = gain_over_noise(system, network), has_antenna(system, network).sum(1)[None]
    power_mw, energy = budgets_of(system, network).ue_mw, system.pilot_symbols * system.pilot_mw
    ue = jnp.arange(len(gain))

    def move_worst(_: Array, pilot: Pilot) -> Pilot:
        on_pilot = jax.ops.segment_sum(gain, pilot, system.pilot_symbols)[pilot]
        share = antennas * energy * gain / (1 + energy * on_pilot)
        coherent = power_mw[None] * (share @ gain.T) ** 2
        copilots = (pilot[:, None] == pilot[None]) & (ue[:, None] != ue[None])
        rest = (coherent * copilots).sum(1) + (share * gain) @ (1 + power_mw @ gain)
        worst = jnp.where(gain.any(1), ratio(jnp.diagonal(coherent), rest), jnp.inf).argmin()
        others = jax.ops.segment_sum(gain.sum(1) * (ue != worst), pilot, system.pilot_symbols)
        return pilot.at[worst].set(others.argmin().astype(jnp.int32))

    return lax.fori_loop(0, rounds, move_worst, _random(key, system, network))


@jax.jit
@full_precision
def _least_contamination(system: System, network: Network) -> Pilot:
    conflict = contamination(second_moment(system, network))
    return refined_pilots(conflict, gain_over_noise(system, network), system.pilot_symbols)


@partial(jax.jit, static_argnames="aps")
@full_precision
def _min_max_error_power(system: System, network: Network, pilot: Pilot, aps: int) -> Array:
    snr = system.pilot_symbols * system.pilot_mw * gain_over_noise(system, network)
    own, strongest = lax.top_k(snr, aps)
    same = pilot[:, None] == pilot[None] if system.pilots == "shared" else jnp.eye(len(snr)) > 0
    others = same & ~jnp.eye(len(snr), dtype=bool)
    from_others = jnp.where(others[:, None], snr.T[strongest], 0)
    heard, counted = own[:, 0] > 0, own > 0

    def balance(_: Array, share: Array) -> Array:
        signal, noise = share[:, None] * own, 1 + from_others @ share
        known, error = ((counted * x / (signal + noise)).sum(1) for x in (signal, noise))
        # Half of the step to equal errors, in dB, or two UEs would overshoot in turn.
        wanted = share * root(ratio(error, known))
        share = ratio(wanted, (same * wanted[None]).max(1))
        return jnp.where(heard, jnp.maximum(share, _LEAST_POWER), 1)

    full = jnp.ones(len(snr), jnp.float32)
    return system.pilot_mw * lax.fori_loop(0, _POWER_ROUNDS, balance, full)


# What `load_policy` takes by name. Each is a function of a key, a system and a network.
PILOT_RULES = {
    "greedy": lambda key, system, network: greedy(system, network),
    "random": random,
    "random_even": partial(random, even=True),
    "ngo_greedy": ngo_greedy,
    "least_contamination": lambda key, system, network: least_contamination(system, network),
}
# Each is a function of a system, a network and its pilots.
PILOT_POWERS = {"full": lambda system, network, pilot: None, "min_max_error": min_max_error_power}
