"""Pictures of allocations, scores and training. Each returns the axes that it drew on."""

from cf_jax.plots.clusters import cluster_map
from cf_jax.plots.looks import style
from cf_jax.plots.scores import se_against_ues, se_distribution, sweep
from cf_jax.plots.training import training_curves

__all__ = ["cluster_map", "se_against_ues", "se_distribution", "style", "sweep", "training_curves"]
