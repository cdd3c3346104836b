"""The picture of a radio map."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from cf_jax.errors import InputError
from cf_jax.plots.axes import LITERAL, given_or_new
from cf_jax.sites import Site

_MOST_PLACES = 2**16


def site_map(
    site: Site, ap: int | str | None = None, *, uncertainty: bool = False, ax: Axes | None = None
) -> Axes:
    """A site's gains, or their uncertainty, over the surveyed area. The rest is left blank.

    Args:
        site: From `fit_site`, `random_site` or `load_site`.
        ap: The AP to show, by its index or name; by default the strongest at each place.
        uncertainty: Show the standard deviation of the gain's error in place of the gain.
        ax: The axes to draw on; by default a new figure.

    Returns:
        The axes.

    Example:
        >>> import jax, cf_jax as cf
        >>> site = cf.random_site(jax.random.key(0), cf.System(area_m=100), num_aps=4)
        >>> site_map(site, ap=0).get_title()
        'ap0'
    """
    if not isinstance(site, Site):
        raise InputError(f"expected a Site; got {type(site).__name__}")
    names = site.ap_names or tuple(f"ap{index}" for index in range(site.num_aps))
    index = names.index(ap) if ap in names else ap
    if index is not None and index not in range(site.num_aps):
        raise InputError(f"ap must be an AP's name, or from 0 to {site.num_aps - 1}; got {ap!r}")
    surveyed = np.asarray(site.surveyed)
    stride = int(np.ceil(np.sqrt(surveyed.size / _MOST_PLACES)))
    xy_m = site.grid.nodes_m(surveyed.shape)[::stride, ::stride] + site.origin_m
    surveyed = surveyed[::stride, ::stride]
    values_db = np.full(surveyed.shape, np.nan)
    if surveyed.any():
        gain_db = np.asarray(site.gain_db(xy_m[surveyed]))
        shown_db = np.asarray(site.uncertainty_db(xy_m[surveyed])) if uncertainty else gain_db
        column = gain_db.argmax(1) if index is None else int(index)
        values_db[surveyed] = shown_db[np.arange(len(shown_db)), column]

    ax = given_or_new(ax)
    look: dict[str, Any] = {"cmap": "magma_r", "vmin": 0} if uncertainty else {}
    mesh = ax.pcolormesh(*np.moveaxis(xy_m, -1, 0), values_db, rasterized=True, **look)
    label = "Uncertainty of the gain (dB)" if uncertainty else "Channel gain (dB)"
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ap_xy_m, size = site.ap_xy_m, float(np.clip(32 / np.sqrt(site.num_aps), 3, 8))
    ax.plot(*ap_xy_m.T, "^", ms=size, mec="white", mfc="black", mew=0.7)
    if index is not None:
        ax.plot(*ap_xy_m[index], "^", ms=10, mec="white", mfc="#D55E00")
    ax.set_title("The strongest AP" if index is None else names[int(index)], **LITERAL)
    ax.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    return ax
