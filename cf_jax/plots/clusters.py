"""The picture of who serves whom."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.phy.allocation import Allocation
from cf_jax.plots.axes import LITERAL, given_or_new

_MOST_NAMES = 60


def cluster_map(
    network: Network,
    allocation: Allocation,
    *,
    ue: Sequence[str] | None = None,
    ap: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Who serves whom: on a map, or over the matrix of gains if there are no positions.

    The names `ue` and `ap` are shown where there are at most 60 of a kind.
    """
    gain_db, serves = np.asarray(network.gain_db), np.asarray(allocation.serves, bool)
    if gain_db.ndim != 2 or serves.shape != gain_db.shape:
        raise InputError(
            f"a map shows one network and its allocation; got gains of shape {gain_db.shape} "
            f"and serves of shape {serves.shape}"
        )
    for kind, names, count in zip(("ue", "ap"), (ue, ap), serves.shape, strict=True):
        if names is not None and len(names) != count:
            raise InputError(f"{kind} must hold {count} names; got {len(names)}")
    ax = given_or_new(ax)
    if network.ap_xy_m is None or network.ue_xy_m is None:
        _draw_matrix(ax, gain_db, serves, _short(ue), _short(ap))
        return ax
    ap_xy, ue_xy = np.asarray(network.ap_xy_m), np.asarray(network.ue_xy_m)
    rows, columns = np.nonzero(serves)
    # Links fade as they fall below the UE's best, so that a full mesh stays legible.
    best = np.where(serves, gain_db, -300).max(axis=1).clip(min=-300)
    strength = (1 + (gain_db[rows, columns] - best[rows]) / 25).clip(0, 1)
    colours = np.column_stack([np.tile((0, 0.45, 0.7), (len(rows), 1)), 0.2 + 0.6 * strength**2])
    segments = list(np.stack([ue_xy[rows], ap_xy[columns]], axis=1))
    ax.add_collection(LineCollection(segments, colors=colours, linewidths=0.4 + 1.2 * strength))
    ax.plot([], [], color="#0072B2", label="served link")
    size = float(np.clip(60 / np.sqrt(sum(serves.shape)), 2, 8))
    for xy, label, marker, edge, face in (
        (ap_xy[serves.any(0)], "AP", "^", "black", "black"),
        (ap_xy[~serves.any(0)], "idle AP", "^", "black", "white"),
        (ue_xy[serves.any(1)], "UE", "o", "white", "#D55E00"),
        (ue_xy[~serves.any(1)], "unserved UE", "X", "black", "#F0E442"),
    ):
        if len(xy):
            ax.plot(*xy.T, marker, ms=size, mec=edge, mfc=face, mew=0.7, label=label)
    _write_names(ax, [(ap_xy, _short(ap), "black"), (ue_xy, _short(ue), "#A04000")])
    ax.set(xlabel="x (m)", ylabel="y (m)")
    ax.margins(0.07)
    ax.set_aspect("equal", adjustable="datalim")
    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    where: dict[str, Any] = {"bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    ax.legend(loc="upper center", ncols=5, frameon=False, fontsize="small", **where)
    return ax


def _write_names(ax: Axes, groups: list[tuple[np.ndarray, list[str], str]]) -> None:
    """Put each name on the side of its marker where it covers least. Lengths are in points."""
    everyone = np.concatenate([xy for xy, _, _ in groups])
    room = np.array(ax.bbox.size) * 72 / ax.figure.dpi
    scale = (room / np.ptp(everyone, axis=0).clip(min=1e-3)).min()
    centres, halves = list(everyone * scale), [np.array([4.0, 4.0])] * len(everyone)
    sides = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
    for xy, names, colour in groups:
        for point, name in zip(xy, names, strict=False):
            half = np.array([2.2 * len(name), 4.0])
            shifts = sides * (half + 4.5)
            apart = np.abs(point * scale + shifts[:, None] - centres)
            shift = shifts[(half + halves - apart).clip(min=0).prod(-1).sum(-1).argmin()]
            centres.append(point * scale + shift)
            halves.append(half)
            place: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
            ax.annotate(name, point, tuple(shift), color=colour, size=7, **place, **LITERAL)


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


def _short(names: Sequence[str] | None) -> list[str]:
    if names is None or len(names) > _MOST_NAMES:
        return []
    texts = [" ".join(str(name).split()) for name in names]
    return [text if len(text) <= 26 else f"{text[:14]}…{text[-11:]}" for text in texts]
