"""What maps share: markers, names that cover nothing, and the legend below."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation, Text
from matplotlib.transforms import ScaledTranslation

from cf_jax.errors import InputError
from cf_jax.plots.axes import LITERAL

# Marker, edge and face.
AP, IDLE_AP = ("^", "white", "black"), ("^", "#555555", "white")
UE, UNSERVED_UE = ("o", "white", "#D55E00"), ("X", "black", "#F0E442")
AP_TEXT, UE_TEXT = "black", "#A04000"

_MOST_NAMES = 60
_SIDES = np.array([(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)])
# In points. A name past the first gap gets a line to its marker.
_GAPS = (0, 7, 14, 22, 32)


def check_names(shape: tuple[int, ...], ue: Sequence[str] | None, ap: Sequence[str] | None) -> None:
    for kind, names, count in zip(("ue", "ap"), (ue, ap), shape, strict=True):
        if names is not None and len(names) != count:
            raise InputError(f"{kind} must hold {count} names; got {len(names)}")


def short_names(names: Sequence[str] | None) -> list[str]:
    """None at all, if there are too many to read."""
    if names is None or len(names) > _MOST_NAMES:
        return []
    texts = [" ".join(str(name).split()) for name in names]
    return [text if len(text) <= 26 else f"{text[:14]}…{text[-11:]}" for text in texts]


def draw_nodes(
    ax: Axes,
    markers: dict[str, tuple[np.ndarray, tuple[str, str, str]]],
    names: list[tuple[np.ndarray, Sequence[str] | None, str]],
) -> None:
    """Finish a map: points and their look by label, then points with their names and colour."""
    everyone = np.concatenate([xy for xy, _ in markers.values()])
    size = float(np.clip(70 / np.sqrt(len(everyone)), 2, 8))
    for label, (xy, (marker, edge, face)) in markers.items():
        if len(xy):
            scale = 1.25 if face == "black" else 1
            ax.plot(*xy.T, marker, ms=scale * size, mec=edge, mfc=face, mew=0.7, label=label)
    look: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center"}
    look |= {
        "size": 7,
        "in_layout": False,
        "path_effects": [withStroke(linewidth=2, foreground="white")],
    }
    line = {"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": size / 2}
    labels = [
        ax.annotate(
            name,
            point,
            (0, 0),
            color=colour,
            arrowprops=line | {"color": colour},
            **look,
            **LITERAL,
        )
        for xy, texts, colour in names
        for point, name in zip(xy, short_names(texts), strict=False)
    ]
    ax.add_artist(_Placer(labels, everyone, size / 2 + 0.5))
    ax.set(xlabel="x (m)", ylabel="y (m)")
    if not ax.images:
        ax.margins(0.07)
        ax.set_aspect("equal", adjustable="datalim")
    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    where: dict[str, Any] = {"bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    ax.legend(
        loc="upper center", ncols=3, frameon=False, fontsize="small", columnspacing=1.2, **where
    )


class _Placer(Artist):
    """Moves each name to the nearest free place, and hides one that has none. It does so as the
    figure is drawn, since only then are the sizes of the axes and of the names known."""

    zorder = 0

    def __init__(self, labels: list[Annotation], xy: np.ndarray, radius: float) -> None:
        super().__init__()
        self.set_in_layout(False)
        self._labels, self._xy, self._radius = labels, xy, radius

    def draw(self, renderer: RendererBase) -> None:
        ax: Any = self.axes
        unit = renderer.points_to_pixels(1.0)
        low, high = ax.bbox.get_points() / unit
        centres = ax.transData.transform(self._xy) / unit
        halves = np.full_like(centres, self._radius)
        for label in self._labels:
            label.set_visible(True)
            half = np.divide(Text.get_window_extent(label, renderer).size, unit) / 2 + 0.5
            shifts = np.concatenate([_SIDES * (half + self._radius + gap + 0.1) for gap in _GAPS])
            places = ax.transData.transform(label.xy) / unit + shifts
            covers = (np.abs(places[:, None] - centres) < half + halves).all(2).any(1)
            free = ~covers & ((low < places - half) & (places + half < high)).all(1)
            label.set_visible(bool(free.any()))
            if free.any():
                label.xyann = tuple(shifts[free.argmax()])
                label.arrow_patch.set_visible(free.argmax() >= len(_SIDES))  # pyright: ignore
                centres, halves = (
                    np.vstack([centres, places[free.argmax()]]),
                    np.vstack([halves, half]),
                )
