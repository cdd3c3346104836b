"""Radio maps: each AP's gain at any point of a site, fitted from a survey or drawn at random."""

from cf_jax.sites.fit import fit_site
from cf_jax.sites.site import Site
from cf_jax.sites.store import load_site
from cf_jax.sites.synthetic import random_site

__all__ = ["Site", "fit_site", "load_site", "random_site"]
