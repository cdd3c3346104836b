"""Speed at equal accuracy: NumPy's time over ours, times its variance of log SE over ours.

Both sides go from networks to max-min powers on 100 draws. The variance is that of each UE's log SE
at fixed powers, between repeats on other draws, averaged over UEs, links and networks.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import cf_jax as cf
from benchmarks import textbook
from benchmarks.measure import Ratio, seconds

DRAWS = 100
_AGREEMENT = 0.03
_KILOMETRE: dict[str, Any] = {"area_m": 1000, "ap_layout": "random"}


class Case(NamedTuple):
    """A policy on some `networks`, each of which is simulated `repeats` times."""

    policy: str
    system: cf.System
    num_ues: int
    num_aps: int
    networks: int
    repeats: int

    @property
    def title(self) -> str:
        distributed = ", distributed" * (self.system.operation == "distributed")
        return f"{self.policy}{distributed}, L={self.num_aps}, K={self.num_ues}"


CASES = (
    Case("dcc", cf.System(), 10, 16, 16, 6),
    Case("dcc", cf.System(), 40, 16, 8, 4),
    Case("textbook-dcc", cf.System(**_KILOMETRE), 40, 100, 4, 4),
    Case("textbook-dcc", cf.System(**_KILOMETRE, operation="distributed"), 40, 100, 4, 6),
)


def numpy_clusters(name: str, system: cf.System, network: Any) -> tuple[Any, Any]:
    """The baseline's clusters and pilots, for `dcc` or `textbook-dcc`."""
    gain_db = network.gain_db
    pilot = textbook.greedy_pilots(gain_db, system.pilot_symbols)
    serves = gain_db >= np.sort(gain_db, axis=1)[:, [-8 if name == "dcc" else -1]]
    if name == "textbook-dcc":
        serves |= gain_db == np.stack([gain_db[pilot == t].max(0) for t in pilot])
    return serves, pilot


def numpy_policy(
    name: str, system: cf.System, network: Any, draws: int, seed: int
) -> tuple[tuple[textbook.Problem, ...], list[np.ndarray]]:
    """The baseline's problems and max-min powers.

    In distributed operation it does less than we do: it keeps the LSFD weights of full power, and
    splits the downlink by the root of the gain.
    """
    gain_db, rng = network.gain_db, np.random.default_rng(seed)
    serves, pilot = numpy_clusters(name, system, network)
    full_mw = np.full(len(pilot), system.uplink_max_mw)
    given = rng, system, textbook.correlation(system, network), serves, pilot
    if system.operation == "centralised":
        problems = textbook.problems(*given, full_mw, draws)
    else:
        root = 10 ** (gain_db / 20) * serves
        moments, share = textbook.local_moments(*given, draws), root / root.sum(1, keepdims=True)
        problems = textbook.distributed_problems(system, moments, serves, full_mw, share)
    return problems, [textbook.max_min(problem)[0] for problem in problems]


def drawn(case: Case) -> tuple[jax.Array, cf.Network]:
    """The case's keys for deciding, and its networks."""
    place, decide = jax.random.split(jax.random.key(0), (2, case.networks))
    draw = partial(
        cf.random_network, system=case.system, num_ues=case.num_ues, num_aps=case.num_aps
    )
    return decide, jax.vmap(draw)(place)


def log_se(problems: Any, powers: list[np.ndarray]) -> np.ndarray:
    """`[link, ue]`, less the prelog, with the powers scaled down into the limits."""
    each = [textbook.Problem(*problem) for problem in problems]
    sent = [p / max(1, (link.limits @ p).max()) for link, p in zip(each, powers, strict=True)]
    return np.log(np.log1p([link.sinr(p) for link, p in zip(each, sent, strict=True)]))


def at_equal_accuracy(case: Case) -> Iterator[Ratio]:
    """Both factors and their product. The two sides' mean log SE must agree."""
    (keys, networks), system = drawn(case), case.system
    decide = jax.jit(jax.vmap(cf.load_policy(case.policy, system, draws=DRAWS)))
    chosen = decide(keys, networks)
    our_s, their_s, ours, theirs = seconds(partial(decide, keys, networks), 3), 0.0, [], []
    for index in range(case.networks):
        network, own = jax.device_get(jax.tree.map(lambda x, i=index: x[i], (networks, chosen)))
        full_mw: Any = np.full(case.num_ues, system.uplink_max_mw)
        at_full_power, runs, times = cf.Allocation(own.serves, own.pilot, full_mw, full_mw), [], []
        for seed in range(case.repeats):
            start = time.perf_counter()
            runs.append(numpy_policy(case.policy, system, network, DRAWS, 100 * index + seed))
            times.append(time.perf_counter() - start)
        their_s += min(times)
        powers = np.mean([powers for _, powers in runs], axis=0)
        theirs.append([log_se(problems, powers) for problems, _ in runs])
        # Ours are cheap, so they get more repeats.
        fresh = jax.random.split(jax.random.key(1 + index), 2 * case.repeats)
        links = [cf.link_statistics(key, system, network, at_full_power, DRAWS) for key in fresh]
        ours.append([log_se(each, powers) for each in jax.device_get(links)])
    if np.abs(apart := np.mean(ours, (0, 1, 3)) - np.mean(theirs, (0, 1, 3))).max() > _AGREEMENT:
        raise SystemExit(f"the baseline and cf-jax disagree on {case.title}: log SE by {apart}")
    their_variance, our_variance = (float(np.var(x, axis=1, ddof=1).mean()) for x in (theirs, ours))
    title = f"{case.title}: NumPy / ours at equal accuracy"
    yield Ratio(title, their_s * their_variance, our_s * our_variance, "")
    yield Ratio("  time", their_s, our_s)
    yield Ratio("  variance of log SE", their_variance, our_variance, "")


def kept_of_the_optimum(num_ues: int, networks: int = 8) -> Iterator[Ratio]:
    """What `dcc`'s powers from the default draws reach, on statistics from 16 times as many."""
    system, draws = cf.System(), 16 * cf.limits.SOLVER_DRAWS
    policy, reached, best = cf.load_policy("dcc", system), [], []
    for seed in range(networks):
        place, decide, score = jax.random.split(jax.random.key(seed), 3)
        network = cf.random_network(place, system, num_ues)
        chosen = jax.device_get(policy(decide, network))
        links = jax.device_get(cf.link_statistics(score, system, network, chosen, draws))
        reached.append(np.exp(log_se(links, [chosen.uplink_mw, chosen.downlink_mw]).min(1)))
        best.append([np.log1p(cf.max_min_power(*link).sinr) for link in links])
    for index, link in enumerate(("uplink", "downlink")):
        ours, optimum = (float(np.mean(values, 0)[index]) for values in (reached, best))
        yield Ratio(f"K={num_ues}: the solver's worst {link} SE / the optimum", ours, optimum, "")
