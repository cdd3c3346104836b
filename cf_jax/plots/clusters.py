"""The picture of who serves whom."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.phy.allocation import Allocation
from cf_jax.plots import maps
from cf_jax.plots.axes import LITERAL, given_or_new

# A link's label, width and colour, by how far its gain lies under that of the UE's strongest.
_UNDER_DB = (0, 10)
_LINES = (
    ("UE's strongest link", 1.8, (0, 0.35, 0.6, 0.95)),
    ("within 10 dB of it", 0.9, (0.2, 0.6, 0.85, 0.8)),
    ("weaker link", 0.45, (0.5, 0.5, 0.5, 0.4)),
)


def cluster_map(
    network: Network,
    allocation: Allocation,
    *,
    ue: Sequence[str] | None = None,
    ap: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Who serves whom: on a map, or over the matrix of gains if there are no positions.

    Args:
        network: One network.
        allocation: Its clusters. A line's weight says how strong the link is among its UE's.
        ue: The UEs' names. They are shown if there are at most 60, each where it covers no marker
            or other name. One that finds no such place is left out.
        ap: The same for the APs.
        ax: The axes to draw on; by default a new figure.

    Returns:
        The axes.

    Example:
        >>> import cf_jax as cf
        >>> network = cf.make_network(cf.System(), [[0, 0], [90, 0]], [[20, 20]])
        >>> both = Allocation(np.ones((1, 2)), *np.zeros((3, 1)))
        >>> cluster_map(network, both, ue=["desk"]).get_xlabel()
        'x (m)'
    """
    gain_db, serves = np.asarray(network.gain_db), np.asarray(allocation.serves, bool)
    if gain_db.ndim != 2 or serves.shape != gain_db.shape:
        raise InputError(
            f"a map shows one network and its allocation; got gains of shape {gain_db.shape} "
            f"and serves of shape {serves.shape}"
        )
    maps.check_names(serves.shape, ue, ap)
    ax = given_or_new(ax)
    if network.ap_xy_m is None or network.ue_xy_m is None:
        _draw_matrix(ax, gain_db, serves, maps.short_names(ue), maps.short_names(ap))
        return ax
    ap_xy, ue_xy = np.asarray(network.ap_xy_m), np.asarray(network.ue_xy_m)
    rows, columns = np.nonzero(serves)
    served_db = np.where(serves, gain_db, -300).clip(min=-300)
    kinds = np.searchsorted(_UNDER_DB, served_db.max(1)[rows] - served_db[rows, columns])
    order = np.argsort(-kinds, stable=True)
    segments = list(np.stack([ue_xy[rows], ap_xy[columns]], axis=1)[order])
    widths, colours = ([_LINES[kind][part] for kind in kinds[order]] for part in (1, 2))
    ax.add_collection(LineCollection(segments, colors=colours, linewidths=widths, zorder=1.6))
    for label, width, colour in (_LINES[kind] for kind in np.unique(kinds)):
        ax.plot([], [], color=colour, linewidth=width, label=label)
    markers = {
        "AP": (ap_xy[serves.any(0)], maps.AP),
        "idle AP": (ap_xy[~serves.any(0)], maps.IDLE_AP),
        "UE": (ue_xy[serves.any(1)], maps.UE),
        "unserved UE": (ue_xy[~serves.any(1)], maps.UNSERVED_UE),
    }
    maps.draw_nodes(ax, markers, [(ap_xy, ap, maps.AP_TEXT), (ue_xy, ue, maps.UE_TEXT)])
    return ax


def _draw_matrix(
    ax: Axes, gain_db: np.ndarray, serves: np.ndarray, ue: list[str], ap: list[str]
) -> None:
    image = ax.imshow(np.ma.masked_invalid(gain_db), aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="Channel gain (dB); blank is no link")
    size = float(np.clip(150 / max(serves.shape), 1, 6))
    rows, columns = np.nonzero(serves)
    ax.plot(columns, rows, "o", ms=size, mfc="white", mec="black", mew=size / 8)
    for axis, names, turn in ((ax.xaxis, ap, 90), (ax.yaxis, ue, 0)):
        if names:
            axis.set_ticks(range(len(names)), names, size=7, rotation=turn, **LITERAL)
        else:
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="AP (a dot is a served link)", ylabel="UE")
