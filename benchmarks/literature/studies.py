"""Each study draws one network from its key, and gives each curve's SE for every UE.

A curve's label is "panel: name".
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

import cf_jax as cf

Curves = dict[str, Any]
published = cf.System.published


def full_power(system: cf.System, serves: Any, pilot: Any) -> cf.Allocation:
    """Every UE sends at its limit."""
    each: Any = system.uplink_max_mw * np.ones(len(pilot), np.float32)
    return cf.Allocation(serves, pilot, each, each)


def split_by(system: cf.System, allocation: cf.Allocation, weight: Any) -> cf.Allocation:
    """Each AP splits its whole budget among the UEs in proportion to `weight [ue, ap]`."""
    link_mw = system.ap_max_mw * weight / weight.sum(0)
    total_mw = link_mw.sum(1)
    return replace(allocation, downlink_mw=total_mw, downlink_share=link_mw / total_mw[:, None])


def one_ap_each(network: cf.Network) -> Any:
    """In turn, each UE takes the strongest AP that is still free."""
    serves = np.zeros(network.gain_db.shape, bool)
    for ue, gain_db in enumerate(np.asarray(network.gain_db)):
        serves[ue, np.where(serves.any(0), -np.inf, gain_db).argmax()] = True
    return serves


def ngo(key: Any, num_ues: int = 40, num_aps: int = 100, draws: int = 256) -> Curves:
    """Ngo et al. (2017): cell-free against small cells, with max-min power."""
    place, assign, solve, score = jax.random.split(key, 4)
    system = published("ngo-2017")
    # The authors' downlink script sends the pilots at 200 mW.
    downlink = replace(system, pilot_mw=200)
    # A small cell decodes with its own estimate, so it has the instantaneous bound.
    small = published("ngo-2017", operation="centralised", uplink_bound="instantaneous")
    curves = {}
    for shadowing in "independent", "correlated":
        network = cf.random_network(place, replace(system, shadowing=shadowing), num_ues, num_aps)
        pilot = cf.pilots.ngo_greedy(assign, system, network)
        everyone = full_power(system, cf.clusters.all_aps(system, network), pilot)
        alone = full_power(system, one_ap_each(network), pilot)
        for name, scored, chosen in ("cell-free", system, everyone), ("small cells", small, alone):
            # With one antenna, both bounds have the same max-min powers.
            link = cf.link_statistics(solve, system, network, chosen).uplink
            chosen = replace(chosen, uplink_mw=cf.max_min_power(*link).power_mw)
            found = cf.evaluate(score, scored, network, chosen, draws)
            curves[f"Uplink: {name}, {shadowing}"] = found.uplink_se
        chosen = cf.assign_power(solve, downlink, network, everyone)
        found = cf.evaluate(score, downlink, network, chosen, draws)
        curves[f"Downlink: cell-free, {shadowing}"] = found.downlink_se
    return curves


def bjornson(key: Any, num_ues: int = 40, num_aps: int = 400, draws: int = 128) -> Curves:
    """Björnson and Sanguinetti (2020), figures 2a and 3: the uplink at four levels of cooperation,
    against four cells with as many antennas."""
    place, assign, score = jax.random.split(key, 3)
    system = published("bjornson-2020")
    network = cf.random_network(place, system, num_ues, num_aps)
    # The same key puts the same UEs among other APs.
    cellular: Any = cf.cellular(system, num_aps, sites=4).system
    cells = cf.random_network(place, cellular, num_ues, 4)
    # The UEs of a cell take the pilots in turn.
    cell = np.asarray(cells.gain_db).argmax(1)
    pilot = np.argsort(np.lexsort((jax.random.uniform(assign, (num_ues,)), cell)))
    pilot %= system.pilot_symbols

    def se(system: cf.System, network: cf.Network, aps: int) -> Any:
        chosen = full_power(system, cf.clusters.strongest_aps(system, network, aps), pilot)
        return cf.evaluate(score, system, network, chosen, draws).uplink_se

    curves = {"MMSE: cellular": se(cellular, cells, 1), "MMSE: small cells": se(system, network, 1)}
    for name, combiner in ("MMSE", "cluster_mmse"), ("MR", "mr"):
        local = published("bjornson-2020", operation="distributed", combiner=combiner)
        curves[f"{name}: level 4"] = se(replace(system, combiner=combiner), network, num_aps)
        curves[f"{name}: level 3"] = se(local, network, num_aps)
        curves[f"{name}: level 2"] = se(replace(local, lsfd="none"), network, num_aps)
    return curves


def ozdogan(key: Any, num_ues: int = 40, num_aps: int = 100, draws: int = 256) -> Curves:
    """Özdogan, Björnson and Zhang (2019), figures 5 and 9: what it costs not to know the phase of
    the line of sight, with few pilots and with many."""
    place, score = jax.random.split(key)
    network = cf.random_network(place, published("ozdogan-2019"), num_ues, num_aps)
    curves = {}
    for pilots in 5, 20:
        for estimator in "mmse", "lmmse", "ls":
            # One simulation serves both directions, which then get the whole block each.
            system = published("ozdogan-2019", pilot_symbols=pilots, estimator=estimator)
            pilot = cf.pilots.least_contamination(system, network)
            chosen = full_power(system, cf.clusters.all_aps(system, network), pilot)
            chosen = split_by(system, chosen, 10 ** (np.asarray(network.gain_db) / 10))
            links = cf.link_statistics(score, system, network, chosen, draws)
            for name, sinr in (
                ("Uplink", cf.sinr(links.uplink, chosen.uplink_mw)),
                ("Downlink", cf.sinr(links.downlink, chosen.downlink_mw)),
            ):
                label = f"{name}: {estimator.upper()}, {pilots} pilots"
                curves[label] = system.uplink_prelog * np.log2(1 + np.asarray(sinr))
    return curves


def zheng(key: Any, num_ues: int = 20, num_aps: int = 100, draws: int = 256) -> Curves:
    """Zheng et al. (2021), figures 5 and 6: what channel ageing costs."""
    place, assign, score = jax.random.split(key, 3)
    system = published("zheng-2021", doppler=0)
    network = cf.random_network(place, system, num_ues, num_aps)
    pilot = cf.pilots.random(assign, system, network, even=True)
    error = cf.draw_channels(score, system, network, pilot, 1).error_covariance
    of_estimates = np.asarray(cf.channel_statistics(system, network).covariance - error)
    chosen = full_power(system, cf.clusters.all_aps(system, network), pilot)
    chosen = split_by(system, chosen, np.einsum("klnn->kl", of_estimates).real.clip(0))
    curves = {}
    for doppler in 0, 0.002:
        system = published("zheng-2021", doppler=doppler)
        found = cf.evaluate(score, system, network, chosen, draws)
        curves[f"Uplink: LSFD, doppler {doppler}"] = found.uplink_se
        for kind in "coherent", "non_coherent":
            system = published("zheng-2021", doppler=doppler, uplink_symbols=0, transmission=kind)
            found = cf.evaluate(score, system, network, chosen, draws)
            curves[f"Downlink: {kind.replace('_', '-')}, doppler {doppler}"] = found.downlink_se
    return curves


def pilots(key: Any, num_ues: int = 20, num_aps: int = 16, draws: int = 256) -> Curves:
    """The pilot rules, at full pilot power and with its control, under max-min power. This is our
    default system with five pilots, and no paper's."""
    place, assign, solve, score = jax.random.split(key, 4)
    mmse = cf.System(pilot_symbols=5)
    network = cf.random_network(place, mmse, num_ues, num_aps)
    rules = {
        "random": cf.pilots.random(assign, mmse, network),
        "ngo_greedy": cf.pilots.ngo_greedy(assign, mmse, network),
        "greedy": cf.pilots.greedy(mmse, network),
        "least_contamination": cf.pilots.least_contamination(mmse, network),
    }
    curves = {}
    for name, system in (
        ("MMSE", mmse),
        ("MR", replace(mmse, operation="distributed", combiner="mr")),
    ):
        for rule, pilot in rules.items():
            # Full power is spelled out, so that both are scored on the same realisations.
            for power, pilot_mw in (
                ("full", np.full(num_ues, system.pilot_mw)),
                ("min_max_error", cf.pilots.min_max_error_power(system, network, pilot)),
            ):
                chosen = full_power(system, cf.clusters.all_aps(system, network), pilot)
                chosen = replace(chosen, pilot_mw=pilot_mw)
                chosen = cf.assign_power(solve, system, network, chosen, draws=draws)
                found = cf.evaluate(score, system, network, chosen, draws)
                curves[f"{name} uplink: {rule}, {power}"] = found.uplink_se
                curves[f"{name} downlink: {rule}, {power}"] = found.downlink_se
    return curves
