"""Pictures of allocations, tracks, scores and training. Each still one returns its axes."""

from cf_jax.plots.clusters import cluster_map
from cf_jax.plots.looks import style
from cf_jax.plots.plans import coverage_map, plan_curve, plan_map
from cf_jax.plots.scores import se_against_ues, se_distribution, sweep
from cf_jax.plots.site import site_map
from cf_jax.plots.tracks import cluster_animation, over_time
from cf_jax.plots.training import training_curves

__all__ = [
    "cluster_animation",
    "cluster_map",
    "coverage_map",
    "over_time",
    "plan_curve",
    "plan_map",
    "se_against_ues",
    "se_distribution",
    "site_map",
    "style",
    "sweep",
    "training_curves",
]
