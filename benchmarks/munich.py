"""Gains from 16 APs to the streets of Munich, traced by sionna-rt and kept in a file."""

import importlib
import io
import json
import platform
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

import cf_jax as cf
from cf_jax.console import progress_bar
from cf_jax.files import write_atomically

# The paper's square and heights, centred on the scene's origin, the New Town Hall.
SYSTEM = cf.System()
NUM_APS = 16
_FREQUENCY_HZ = 2e9
_UE_HEIGHT_M = 1.5
_CELL_M = 4.0
_ABOVE_ROOFS_M = 200.0
_SOLVER = {
    "center": [0, 0, _UE_HEIGHT_M],
    "orientation": [0, 0, 0],
    "size": [SYSTEM.area_m] * 2,
    "cell_size": [_CELL_M] * 2,
    "samples_per_tx": 10**7,
    "max_depth": 5,
    "diffraction": True,
    # The buildings are empty shells, so a ray through them would lose far too little.
    "refraction": False,
}
_SETTINGS = json.dumps([_SOLVER, _FREQUENCY_HZ, NUM_APS, SYSTEM.height_m])
_GET_LLVM = "install LLVM 19 (apt install libllvm19), or point DRJIT_LIBLLVM_PATH at its library"


class GainMap(NamedTuple):
    """Each AP's mean gain over each cell of a grid at street level. `-inf` is no path."""

    ap_xy_m: Float[np.ndarray, "ap 2"]
    cell_xy_m: Float[np.ndarray, "row column 2"]
    outdoors: Bool[np.ndarray, "row column"]
    gain_db: Float[np.ndarray, "row column ap"]


class NoTracerError(RuntimeError):
    """sionna-rt cannot run here. The message says what to install."""


def _tracer() -> tuple[Any, Any]:
    """The modules `sionna.rt` and `mitsuba`, once it is known that they can run."""
    try:
        rt, mi, dr = map(importlib.import_module, ("sionna.rt", "mitsuba", "drjit"))
    except ModuleNotFoundError:
        raise NoTracerError('ray tracing needs sionna-rt: pip install ".[ray-tracing]"') from None
    except ImportError as error:
        if "LLVM" not in str(error):
            raise
        raise NoTracerError(f"Dr.Jit found no LLVM that it can use: {_GET_LLVM}") from None
    if mi.variant().startswith("llvm") and platform.machine() in ("x86_64", "AMD64"):
        # Dr.Jit accepts 15 and 16, which then abort the process on its `fminimum`.
        major = dr.detail.llvm_version()[0]
        if major <= 16:
            raise NoTracerError(f"Dr.Jit found LLVM {major}, which is too old: {_GET_LLVM}")
    return rt, mi


def street_spots(
    wanted_xy_m: Float[np.ndarray, "ap 2"],
    cell_xy_m: Float[np.ndarray, "row column 2"],
    outdoors: Bool[np.ndarray, "row column"],
) -> Float[np.ndarray, "ap 2"]:
    """The nearest cell to each point that is in no closed courtyard and beside no wall."""
    spaces: Any = ndimage.label(outdoors, np.ones((3, 3)))
    streets = spaces[0] == np.bincount(spaces[0][outdoors]).argmax()
    free_xy_m = cell_xy_m[ndimage.binary_erosion(streets).astype(bool)]
    return free_xy_m[np.linalg.norm(wanted_xy_m[:, None] - free_xy_m, axis=-1).argmin(1)]


def trace(city: str = "munich", num_aps: int = NUM_APS, **changes: Any) -> GainMap:
    """One radio map for each AP, between isotropic antennas. `changes` go to the tracer."""
    rt, mi = _tracer()
    scene = rt.load_scene(getattr(rt.scene, city))
    scene.frequency = _FREQUENCY_HZ
    scene.tx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")

    axis_m = np.arange(_CELL_M / 2, SYSTEM.area_m, _CELL_M) - SYSTEM.area_m / 2
    cell_xy_m = np.stack(np.meshgrid(axis_m, axis_m), axis=-1)
    sky = mi.Point3f(*cell_xy_m.reshape(-1, 2).T.copy(), _ABOVE_ROOFS_M)
    fall_m = np.array(scene.mi_scene.ray_intersect(mi.Ray3f(sky, mi.Vector3f(0, 0, -1))).t)
    outdoors = (_ABOVE_ROOFS_M - fall_m < _UE_HEIGHT_M).reshape(cell_xy_m.shape[:2])
    grid_xy_m = np.asarray(cf.random_network(jax.random.key(0), SYSTEM, 1, num_aps).ap_xy_m)
    ap_xy_m = street_spots(grid_xy_m - SYSTEM.area_m / 2, cell_xy_m, outdoors)

    solver, gains = rt.RadioMapSolver(), []
    with progress_bar("Tracing", num_aps) as show:
        for x, y in ap_xy_m.tolist():
            scene.add(rt.Transmitter("ap", position=[x, y, _UE_HEIGHT_M + SYSTEM.height_m]))
            gains.append(np.array(solver(scene, **_SOLVER | changes).path_gain)[0])
            scene.remove("ap")
            show(len(gains))
    with np.errstate(divide="ignore"):
        return GainMap(ap_xy_m, cell_xy_m, outdoors, 10 * np.log10(np.stack(gains, axis=-1)))


def load_or_trace(path: Path) -> GainMap:
    """The map in `path`. If it is absent, damaged or of other settings, trace and keep it."""
    try:
        with path.open("rb") as file, np.load(file) as kept:
            if kept["settings"] == _SETTINGS:
                return GainMap(*(kept[name] for name in GainMap._fields))
    except (FileNotFoundError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        pass
    path.parent.mkdir(parents=True, exist_ok=True)
    traced, content = trace(), io.BytesIO()
    np.savez(content, settings=_SETTINGS, **traced._asdict())
    write_atomically(path, content.getvalue())
    return traced
