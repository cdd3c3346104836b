"""A site's file: an `.npz` of its arrays, with a JSON header. `docs/theory/sites.md` lists them."""

import io
import json
from os import PathLike
from typing import Any

import numpy as np

from cf_jax.atomic import write_atomically
from cf_jax.errors import InputError
from cf_jax.npz import read_npz
from cf_jax.sites.fit import checked_labels
from cf_jax.sites.grid import Grid
from cf_jax.sites.law import Law
from cf_jax.sites.site import MAX_MAP_ENTRIES, HeldOut, Site, Spread, on_device

FORMAT, VERSION = "cf-jax site", 1
# The axes of each array. A part's arrays are named `part.field`.
_AXES = {
    "law.ap_xy_m": ("ap", 2),
    "law.gain_at_1m_db": ("ap",),
    "law.exponent": ("ap",),
    "law.height_m": (),
    "law.period_m": (),
    "grid.corner_m": (2,),
    "grid.cell_m": (),
    "shadowing_db": ("row", "column", "ap"),
    "correlation_m": (),
    "floor_db": ("ap",),
    "gap_m": ("row", "column"),
    "far_m": (),
    "surveyed": ("row", "column"),
    "covered": ("row", "column"),
    "spread.node_db": ("row", "column", "ap"),
    "spread.far_db": ("ap",),
    "rician_factor": ("row", "column", "ap"),
}
_MASKS = "surveyed", "covered"
_POSITIVE = "law.height_m", "law.period_m", "grid.cell_m", "correlation_m", *_MASKS


def save_site(path: str | PathLike[str], site: Site) -> None:
    """`Site.save`."""
    arrays: dict[str, Any] = {}
    for name in _AXES:
        value = site
        for step in name.split("."):
            value = getattr(value, step, None)
        if value is not None:
            arrays[name] = np.asarray(value)
    held_out = site.held_out and {
        name: np.where(np.isnan(value), None, value).tolist()  # pyright: ignore
        for name, value in site.held_out._asdict().items()
    }
    header = {"format": FORMAT, "version": VERSION, "held_out": held_out}
    header |= {name: getattr(site, name) for name in ("origin_m", "ap_names", "file_origin")}
    content = io.BytesIO()
    np.savez(content, header=json.dumps(header), **arrays)
    try:
        write_atomically(path, content.getvalue())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def load_site(path: str | PathLike[str]) -> Site:
    """The site that `Site.save` or `cf-jax site` wrote.

    Args:
        path: Its `.npz` file.

    Returns:
        The `Site`, with the same gains to the last bit.

    Example:
        >>> import jax, tempfile, cf_jax as cf
        >>> site = cf.random_site(jax.random.key(0), cf.System(area_m=100), num_aps=4)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     site.save(f"{folder}/site.npz")
        ...     cf.load_site(f"{folder}/site.npz").digest() == site.digest()
        True
    """
    arrays = read_npz(path, 13 * MAX_MAP_ENTRIES)
    try:
        header = json.loads(str(arrays.pop("header", "")))
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError(f"{path} is not a site. `cf-jax site` or fit_site makes one from a survey")
    if header.get("version") != VERSION:
        raise InputError(
            f"{path} is a site of version {header.get('version')}, and this cf-jax reads version "
            f"{VERSION}: upgrade cf-jax"
        )
    try:
        return on_device(_site_from(header, arrays))
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def _site_from(header: dict[str, Any], arrays: dict[str, Any]) -> Site:
    shape = arrays["shadowing_db"].shape
    if len(shape) != 3 or min(shape[:2]) < 2 or not shape[2]:
        raise ValueError(f"shadowing_db has shape {shape}")
    sizes = dict(zip(("row", "column", "ap"), shape, strict=True)) | {2: 2}
    for name in _AXES.keys() & arrays.keys():
        array, kind = arrays[name], "b" if name in _MASKS else "f"
        if array.shape != tuple(sizes[axis] for axis in _AXES[name]) or array.dtype.kind != kind:
            raise ValueError(f"{name} is {array.dtype} of shape {array.shape}")
        if not np.isfinite(array).all() or (name in _POSITIVE and not (array > 0).any()):
            raise ValueError(f"{name} holds impossible values")
    arrays = {"law.period_m": None, "rician_factor": None} | arrays

    def part(kind: Any, name: str) -> Any:
        return kind(*(arrays[f"{name}.{field}"] for field in kind._fields))

    if (held_out := header["held_out"]) is not None:
        held_out = HeldOut(**held_out)
        held_out = held_out._replace(ap_error_db=np.array(held_out.ap_error_db, np.float32))
    x_m, y_m = map(float, header["origin_m"])
    return Site(
        law=part(Law, "law"),
        grid=part(Grid, "grid"),
        spread=part(Spread, "spread") if "spread.node_db" in arrays else None,
        held_out=held_out,
        origin_m=(x_m, y_m),
        **{name: arrays[name] for name in _AXES if "." not in name},
        **checked_labels(shape[2], header["ap_names"], header["file_origin"]),
    )
