"""Pictures of allocations, scores and training. Each returns the axes that it drew on."""

import csv
import zlib
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from cf_jax.errors import InputError
from cf_jax.radio.allocation import Allocation
from cf_jax.radio.network import Network

__all__ = ["cluster_map", "se_against_ues", "se_distribution", "style", "training_curves"]

# Colours for colour-blind readers (Okabe and Ito's, and Tol's); markers tell them apart in grey.
_STYLES = {
    "all-aps": ("#000000", "o", "-"),
    "dcc": ("#E69F00", "s", "-"),
    "textbook-dcc": ("#56B4E9", "D", "-"),
    "joint": ("#009E73", "^", "-"),
    "cosformer": ("#CC79A7", "v", "-"),
    "edge": ("#D55E00", "P", "-"),
    "edge-positions": ("#0072B2", "X", "-"),
    "ceiling": ("#777777", "_", (0, (8, 3))),
    "uplink": ("#332288", "<", "-"),
    "downlink": ("#999933", ">", "--"),
}
_POWER_LINES = {"solver": "-.", "equal": ":", "fractional": "--"}
_OTHER_COLOURS = ("#332288", "#882255", "#44AA99", "#999933", "#AA4499", "#117733", "#CC6677")
_OTHER_MARKERS = ("*", "p", "h", "d", "<", ">", "x", "+", "1", "2", "H")
_OTHER_LINES = ("-", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)))
# A user's text is never read as mathematics.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_MOST_NAMES = 60


def style(label: str) -> dict[str, Any]:
    """The `color`, `marker` and `linestyle` of `label`, as keywords for `ax.plot`.

    A label always looks the same, and `"dcc + equal"` differs from `"dcc"` only in its line.
    """
    policy, _, rule = (part.strip() for part in str(label).rpartition("+"))
    if rule not in _POWER_LINES or not policy:
        policy, rule = str(label), ""
    code = zlib.crc32(policy.encode(errors="replace"))
    others = (kind[code % len(kind)] for kind in (_OTHER_COLOURS, _OTHER_MARKERS, _OTHER_LINES))
    colour, marker, line = _STYLES.get(policy, others)
    return {"color": colour, "marker": marker, "linestyle": _POWER_LINES.get(rule, line)}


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
    ax = _axes(ax)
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


def se_distribution(se: Mapping[str, Any], *, ax: Axes | None = None) -> Axes:
    """The cumulative distribution of each label's SE values, which may have any shape."""
    curves = {label: np.sort(_finite(label, values).ravel()) for label, values in se.items()}
    ax = _axes(ax)
    for label, values in curves.items():
        share = np.arange(len(values) + 1) / len(values)
        marks = np.unique(np.linspace(1, len(values), 9).round().astype(int)).tolist()
        steps = {"drawstyle": "steps-post", "markevery": marks, "label": str(label)}
        ax.plot(np.r_[values[0], values], share, **steps, **style(label))
    ax.set_ylim(0, 1.02)
    # From 0, or the nearly equal SEs of a max-min allocation would look far apart.
    return _finish(ax, "Spectral efficiency (b/s/Hz)", "Cumulative fraction", from_zero="x")


def se_against_ues(
    num_ues: Any,
    means: Mapping[str, Any],
    intervals: Mapping[str, Any] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Each label's SE at each of `num_ues`, in a band of its half widths in `intervals`.

    A NaN or `None` leaves a gap, for a size that a policy cannot serve.
    """
    counts = _finite("num_ues", num_ues).ravel()
    order = np.argsort(counts)

    def in_order(label: str, values: Any) -> np.ndarray:
        if (values := np.asarray(values, float)).shape != counts.shape:
            raise InputError(f"{label!r} must hold {len(counts)} values; got shape {values.shape}")
        return values[order]

    lines = {label: in_order(label, values) for label, values in means.items()}
    halves = {label: in_order(label, values) for label, values in (intervals or {}).items()}
    if strays := [label for label in halves if label not in lines]:
        raise InputError(f"intervals has {strays[0]!r}, but means does not")
    ax = _axes(ax)
    for label, mean in lines.items():
        look = style(label)
        ax.plot(counts[order], mean, label=str(label), **look)
        if label in halves:
            low, high = mean - halves[label], mean + halves[label]
            ax.fill_between(counts[order], low, high, color=look["color"], alpha=0.15, lw=0)
            ax.vlines(counts[order], low, high, color=look["color"], lw=1)
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    )
    return _finish(ax, "Number of UEs, K", "Spectral efficiency (b/s/Hz)")


def training_curves(folder_or_csv: str | PathLike[str], *, ax: Axes | None = None) -> Axes:
    """The worst UE's validation SE on both links, and the loss on a second axis, by step."""
    path = Path(folder_or_csv).expanduser()
    log = _read_log(path / "log.csv" if path.is_dir() else path)
    ax = _axes(ax)
    for link in ("uplink", "downlink"):
        steps, se = log[f"{link}_se"]
        ax.plot(steps, se, label=link, markevery=max(1, len(steps) // 12), **style(link))
    twin: Any = ax.twinx()
    twin.plot(*log["loss"], color="#999999", lw=0.8)
    twin.set_ylabel("Training loss", color="#666666")
    ax.plot([], [], color="#999999", lw=0.8, label="loss")
    ax.set_zorder(twin.get_zorder() + 1)
    ax.patch.set_visible(False)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return _finish(ax, "Step", "Worst UE's validation SE (b/s/Hz)")


def _read_log(path: Path) -> dict[str, np.ndarray]:
    """Steps and values of each curve, from the rows that have it."""
    try:
        text = path.read_text(encoding="utf-8-sig")
        # A run in progress may be halfway through its last line.
        rows = [row for row in csv.DictReader(text.splitlines()) if None not in row.values()]
        if not rows:
            raise ValueError("it has no rows")
        return {
            name: np.array([(r["step"], r[name]) for r in rows if r[name]], float).reshape(-1, 2).T
            for name in ("loss", "uplink_se", "downlink_se")
        }
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except KeyError as error:
        raise InputError(f"{path} is not a training log: it has no column {error}") from None
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is not a training log: {error}") from None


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
            ax.annotate(name, point, tuple(shift), color=colour, size=7, **place, **_LITERAL)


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
            axis.set_ticks(range(len(names)), names, size=7, rotation=turn, **_LITERAL)
        else:
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set(xlabel="AP (a dot is a served link)", ylabel="UE")


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def _short(names: Sequence[str] | None) -> list[str]:
    if names is None or len(names) > _MOST_NAMES:
        return []
    texts = [" ".join(str(name).split()) for name in names]
    return [text if len(text) <= 26 else f"{text[:14]}…{text[-11:]}" for text in texts]


def _finite(label: str, values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    if not values.size or not np.isfinite(values).all():
        raise InputError(f"{label!r} must hold one or more numbers, all finite")
    return values


def _finish(ax: Axes, xlabel: str, ylabel: str, from_zero: str = "y") -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    ax.update_datalim([(0, 0)], updatex=from_zero == "x", updatey=from_zero == "y")
    ax.autoscale_view()
    # Left to itself, a legend drops a label that starts with an underscore.
    lines = [line for line in ax.lines if not str(line.get_label()).startswith(("_child", "_nol"))]
    legend = ax.legend(lines, ["label"] * len(lines), fontsize="small", handlelength=3)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), **_LITERAL)
    return ax
