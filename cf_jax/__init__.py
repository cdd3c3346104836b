"""Clustering and power control for cell-free massive MIMO."""

import importlib
from typing import TYPE_CHECKING, Any

from cf_jax.errors import InputError, RangeWarning
from cf_jax.system import System

if TYPE_CHECKING:
    from cf_jax.channel.doppler import with_doppler
    from cf_jax.channel.network import Network, make_network, random_network, without_ues
    from cf_jax.channel.tracks import random_track
    from cf_jax.comparison import Comparison, Scheme, cellular, compare
    from cf_jax.comparison.solver import beside_solver
    from cf_jax.control.energy import energy_objective
    from cf_jax.control.feedback import feedback_power
    from cf_jax.control.least_power import least_power
    from cf_jax.control.max_min import Solution, max_min_power
    from cf_jax.control.objectives import (
        objective_scores,
        objective_value,
        proportional_fair_power,
        sum_se_power,
    )
    from cf_jax.control.outage import hopeless_ues
    from cf_jax.control.power import assign_power
    from cf_jax.evaluation.costs import PowerModel, energy_efficiency, fronthaul_load
    from cf_jax.evaluation.scoring import evaluate, link_statistics
    from cf_jax.phy.allocation import Allocation, Result
    from cf_jax.phy.channels import ChannelStatistics, channel_statistics
    from cf_jax.phy.csi import Channels, draw_channels
    from cf_jax.phy.sinr import Link, Links, sinr
    from cf_jax.planning.coverage import Coverage, coverage
    from cf_jax.planning.demands import Plan, meet_demands
    from cf_jax.planning.plan import plan
    from cf_jax.policies import check_policy, load_policy
    from cf_jax.policies.changes import count_changes
    from cf_jax.policies.following import follow, load_follower
    from cf_jax.sites import Site, fit_site, load_site, random_site
    from cf_jax.training.start import train

__version__ = "0.4.0"
__all__ = [
    "Allocation",
    "ChannelStatistics",
    "Channels",
    "Comparison",
    "Coverage",
    "InputError",
    "Link",
    "Links",
    "Network",
    "Plan",
    "PowerModel",
    "RangeWarning",
    "Result",
    "Scheme",
    "Site",
    "Solution",
    "System",
    "assign_power",
    "beside_solver",
    "cellular",
    "channel_statistics",
    "check_policy",
    "compare",
    "count_changes",
    "coverage",
    "draw_channels",
    "energy_efficiency",
    "energy_objective",
    "evaluate",
    "feedback_power",
    "fit_site",
    "follow",
    "fronthaul_load",
    "hopeless_ues",
    "least_power",
    "link_statistics",
    "load_follower",
    "load_policy",
    "load_site",
    "make_network",
    "max_min_power",
    "meet_demands",
    "objective_scores",
    "objective_value",
    "plan",
    "proportional_fair_power",
    "random_network",
    "random_site",
    "random_track",
    "sinr",
    "sum_se_power",
    "train",
    "with_doppler",
    "without_ues",
]

# Loaded on first use, so that `cf-jax --help` imports no JAX.
_HOME = {
    "Channels": "phy.csi",
    "draw_channels": "phy.csi",
    "Network": "channel.network",
    "make_network": "channel.network",
    "random_network": "channel.network",
    "without_ues": "channel.network",
    "random_track": "channel.tracks",
    "with_doppler": "channel.doppler",
    "Comparison": "comparison",
    "compare": "comparison",
    "Scheme": "comparison",
    "cellular": "comparison",
    "beside_solver": "comparison.solver",
    "hopeless_ues": "control.outage",
    "Solution": "control.max_min",
    "max_min_power": "control.max_min",
    "proportional_fair_power": "control.objectives",
    "sum_se_power": "control.objectives",
    "energy_objective": "control.energy",
    "objective_scores": "control.objectives",
    "objective_value": "control.objectives",
    "assign_power": "control.power",
    "count_changes": "policies.changes",
    "follow": "policies.following",
    "load_follower": "policies.following",
    "Allocation": "phy.allocation",
    "Result": "phy.allocation",
    "PowerModel": "evaluation.costs",
    "energy_efficiency": "evaluation.costs",
    "fronthaul_load": "evaluation.costs",
    "evaluate": "evaluation.scoring",
    "link_statistics": "evaluation.scoring",
    "Link": "phy.sinr",
    "Links": "phy.sinr",
    "sinr": "phy.sinr",
    "ChannelStatistics": "phy.channels",
    "channel_statistics": "phy.channels",
    "least_power": "control.least_power",
    "Coverage": "planning.coverage",
    "coverage": "planning.coverage",
    "Plan": "planning.demands",
    "meet_demands": "planning.demands",
    "plan": "planning.plan",
    "check_policy": "policies",
    "load_policy": "policies",
    "Site": "sites",
    "feedback_power": "control.feedback",
    "fit_site": "sites",
    "load_site": "sites",
    "random_site": "sites",
    "train": "training.start",
}
_MODULES = {
    "clusters": "control.cluster_rules",
    "combiners": "phy.combiners",
    "console": "console",
    "estimators": "phy.estimators",
    "files": "files",
    "limits": "limits",
    "models": "models",
    "names": "names",
    "path_loss": "channel.path_loss",
    "pilots": "control.pilot_rules",
    "plots": "plots",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"cf_jax.{_MODULES[name]}")
    if name not in _HOME:
        raise AttributeError(f"module 'cf_jax' has no attribute {name!r}")
    return getattr(importlib.import_module(f"cf_jax.{_HOME[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *_MODULES})
