"""Pictures of a track: figures over time, and the clusters in motion."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from cf_jax.channel.network import Network
from cf_jax.channel.tracks import present
from cf_jax.errors import InputError
from cf_jax.limits import check_count
from cf_jax.phy.allocation import Allocation
from cf_jax.plots.axes import finish, given_or_new
from cf_jax.plots.looks import style

_KEPT, _NEW = "#0072B2", "#D55E00"


def over_time(
    time_s: Any, curves: Mapping[str, Any], ylabel: str, *, ax: Axes | None = None
) -> Axes:
    """Any quantity along a track, with a curve for each label.

    Args:
        time_s: `[steps]`, the time of each step.
        curves: Each label's value at each step. NaN leaves a gap.
        ylabel: The quantity's name and unit.
        ax: The axes to draw on; `None` makes a figure.

    Returns:
        The axes.

    Example:
        >>> over_time([0, 1, 2], {"handovers": [0, 3, 1]}, "Changes").get_xlabel()
        'Time (s)'
    """
    time_s = np.asarray(time_s)
    for label, values in curves.items():
        if time_s.ndim != 1 or np.shape(values) != time_s.shape:
            raise InputError(
                f"{label!r} must have one value for each time; got shapes {np.shape(values)} and "
                f"{time_s.shape}"
            )
    ax = given_or_new(ax)
    for label, values in curves.items():
        every = max(1, len(time_s) // 12)
        ax.plot(time_s, np.asarray(values), label=label, markevery=every, ms=4, **style(label, ax))
    finish(ax, "Time (s)", ylabel).yaxis.label.set_parse_math(False)
    return ax


def cluster_animation(
    track: Network,
    allocation: Allocation,
    *,
    time_s: Any = None,
    frames: int = 60,
    ax: Axes | None = None,
) -> FuncAnimation:
    """Who serves whom, step by step, with the links that are new since the last frame marked.

    Args:
        track: A `Network` with a leading axis of steps. Without positions the animation shows the
            matrix of gains.
        allocation: What `follow` decided along it.
        time_s: `[steps]`, the times for the title; `None` counts steps.
        frames: A longer track is thinned to this many frames.
        ax: The axes to draw on; `None` makes a figure.

    Returns:
        The animation. `.save("clusters.gif")` writes it, and `.to_jshtml()` shows it in a notebook.

    Example:
        >>> gain_db = np.array([[[-80.0, -95.0]], [[-95.0, -80.0]]])  # 2 steps, 1 UE, 2 APs
        >>> power_mw = np.ones((2, 1))
        >>> allocation = Allocation(gain_db > -90, np.zeros((2, 1), int), power_mw, power_mw)
        >>> page = cluster_animation(Network(None, None, gain_db), allocation).to_jshtml()
    """
    gain_db, serves = np.asarray(track.gain_db), np.asarray(allocation.serves, bool)
    if gain_db.ndim != 3 or serves.shape != gain_db.shape:
        raise InputError(
            f"an animation shows one track and its allocation; got gains of shape {gain_db.shape} "
            f"and serves of shape {serves.shape}"
        )
    if time_s is not None and np.shape(time_s) != serves.shape[:1]:
        raise InputError(f"time_s must hold {len(serves)} times; got shape {np.shape(time_s)}")
    check_count("frames", frames, 10**4)
    axes, here = given_or_new(ax), present(gain_db)
    shown = np.unique(np.linspace(0, len(serves) - 1, frames).round().astype(int))
    placed = track.ap_xy_m is not None and track.ue_xy_m is not None
    update = _on_map(axes, track, here) if placed else _on_matrix(axes, gain_db)
    figure: Any = axes.figure
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=4, frameon=False)

    def draw(frame: int) -> list[Any]:
        step, before = shown[frame], shown[max(frame - 1, 0)]
        new = serves[step] & ~serves[before] & here[before][:, None]
        update(step, serves[step] & ~new, new)
        # With `y`, a frame need not search for the title's place.
        axes.set_title(f"Step {step}" if time_s is None else f"{time_s[step]:g} s", y=1)
        return []

    # Laid out once: it is most of a frame's time, and would make the axes shake.
    draw(0)
    figure.draw_without_rendering()
    figure.set_layout_engine(None)
    return FuncAnimation(figure, draw, len(shown), interval=200)


def _on_map(ax: Axes, track: Network, here: np.ndarray) -> Any:
    ap_xy, ue_xy = np.asarray(track.ap_xy_m), np.asarray(track.ue_xy_m)
    lines = (
        LineCollection([], colors=_KEPT, linewidths=0.5, alpha=0.4, label="served link"),
        LineCollection([], colors=_NEW, linewidths=1.6, label="new link"),
    )
    for collection in lines:
        ax.add_collection(collection, autolim=False)
    size = float(np.clip(60 / np.sqrt(ap_xy.shape[1] + here.sum(1).max()), 2, 8))
    # All the positions that they ever take, so that the limits hold the whole track.
    (aps,) = ax.plot(*ap_xy.reshape(-1, 2).T, "^", ms=size, color="black", label="AP")
    (ues,) = ax.plot(*ue_xy[here].T, "o", ms=size, mfc="#F0E442", mec="black", mew=0.7, label="UE")
    ax.set(xlabel="x (m)", ylabel="y (m)")
    ax.set_aspect("equal", adjustable="datalim")

    def update(step: int, *masks: np.ndarray) -> None:
        aps.set_data(*ap_xy[step].T)
        ues.set_data(*ue_xy[step, here[step]].T)
        for collection, (ue, ap) in zip(lines, map(np.nonzero, masks), strict=True):
            collection.set_segments(list(np.stack([ue_xy[step, ue], ap_xy[step, ap]], axis=1)))

    return update


def _on_matrix(ax: Axes, gain_db: np.ndarray) -> Any:
    known = np.ma.masked_invalid(gain_db)
    limits: dict[str, Any] = {"vmin": known.min(), "vmax": known.max()} if known.count() else {}
    image = ax.imshow(known[0], aspect="auto", interpolation="nearest", **limits)
    ax.figure.colorbar(image, ax=ax, label="Channel gain (dB); blank is no link")
    size = float(np.clip(150 / max(gain_db.shape[1:]), 1, 6))
    dots = [
        ax.plot([], [], "o", ms=size, mfc=colour, mec="black", mew=size / 8, label=label)[0]
        for colour, label in (("white", "served link"), (_NEW, "new link"))
    ]
    ax.set(xlabel="AP", ylabel="UE")
    ax.locator_params(integer=True, min_n_ticks=1)

    def update(step: int, *masks: np.ndarray) -> None:
        image.set_data(known[step])
        for line, (ue, ap) in zip(dots, map(np.nonzero, masks), strict=True):
            line.set_data(ap, ue)

    return update
