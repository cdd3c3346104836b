"""Networks, allocations and results as the variables of an `.npz` or `.mat` file, and back."""

import dataclasses
import io
import json
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cf_jax import __version__
from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.files.origin import Origin
from cf_jax.files.records import Outcome, Setup, checked, rates, reported
from cf_jax.parts import system_record
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import System


def record_of(system: System, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What made the arrays, ready for JSON."""
    try:
        json.dumps(settings := dict(settings), allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"settings must be ready for JSON: {error}") from None
    return {"cf_jax_version": __version__, "settings": settings, "system": system_record(system)}


def arrays_of(
    system: System, network: Network, allocation: Allocation, result: Result
) -> dict[str, np.ndarray]:
    """Every field that is not `None`, and the rates, of one network or of a stack."""
    shape = network.gain_db.shape
    arrays = reported(shape, allocation, result)
    arrays |= rates(arrays, system.bandwidth_hz)
    rest = {name: value for name, value in vars(allocation).items() if name not in arrays}
    arrays |= checked(shape, rest | {"requested_downlink_mw": allocation.downlink_mw})
    return arrays | {name: np.asarray(a) for name, a in vars(network).items() if a is not None}


def stacked(system: System, outcomes: Sequence[Outcome]) -> dict[str, np.ndarray]:
    """Every array of the outcomes, with setups along the first axis."""
    if not outcomes:
        raise InputError("there are no outcomes to write")
    each = [arrays_of(system, o.setup.network, o.allocation, o.result) for o in outcomes]
    designed, first = any("design_mw" in arrays for arrays in each), outcomes[0].setup
    for index, (setup, arrays) in enumerate(zip((o.setup for o in outcomes), each, strict=True)):
        arrays["positions_only"] = np.array(setup.positions_only, np.uint8)
        if designed:
            arrays.setdefault(
                "design_mw", np.asarray(budgets_of(system, setup.network).ue_mw, np.float32)
            )
        if (setup.ue, setup.ap, arrays.keys()) != (first.ue, first.ap, each[0].keys()):
            raise InputError(
                "setups written together need the same UEs and APs, and each optional field, such "
                f"as positions, in all or none; setup {index} differs from setup 0"
            )
    return {name: np.stack([arrays[name] for arrays in each]) for name in each[0]}


def outcomes_from(stored: Mapping[str, np.ndarray]) -> list[Outcome]:
    """The outcomes in the variables of `results.npz`. A field that is not there is `None`."""
    ue, ap = tuple(stored["ue"].tolist()), tuple(stored["ap"].tolist())

    def outcome(index: Any) -> Outcome:
        network, allocation, result = parts_from(stored, index)
        positions_only = "positions_only" in stored and bool(stored["positions_only"][index])
        return Outcome(
            Setup(network, ue, ap, positions_only, origin=origin_from(stored)), allocation, result
        )

    gain_db = stored["gain_db"]
    return [outcome(index) for index in (range(len(gain_db)) if gain_db.ndim == 3 else [...])]


def origin_of(origin: Origin) -> dict[str, np.ndarray]:
    """`origin` as a variable, unless the positions are the files' own."""
    return (
        {} if origin == Origin() else {"origin": np.array(origin[: 4 if origin.in_degrees else 2])}
    )


def origin_from(stored: Mapping[str, np.ndarray]) -> Origin:
    return Origin(*stored["origin"].tolist()) if "origin" in stored else Origin()


def exact_xy_m(arrays: Mapping[str, np.ndarray], kind: str) -> np.ndarray:
    """The APs' or UEs' positions, with what float32 left out of them."""
    xy_m, rounding_m = arrays[f"{kind}_xy_m"], arrays.get(f"{kind}_rounding_m")
    return xy_m if rounding_m is None else xy_m.astype(float) + rounding_m


def parts_from(stored: Mapping[str, np.ndarray], index: Any) -> tuple[Network, Allocation, Result]:
    """What `arrays_of` was given, at `index` along the first axis."""

    def get(name: str) -> Any:
        if name not in stored:
            return None
        array = stored[name][index]
        return jax.device_put(array.astype(bool) if name == "serves" else array)

    def made(kind: Any, **names: str) -> Any:
        return kind(*(get(names.get(f.name, f.name)) for f in dataclasses.fields(kind)))

    return made(Network), made(Allocation, downlink_mw="requested_downlink_mw"), made(Result)


def _npz(_: System, variables: Mapping[str, Any]) -> bytes:
    np.savez_compressed(file := io.BytesIO(), **variables)
    return file.getvalue()


def _mat(system: System, variables: Mapping[str, Any]) -> bytes:
    """As the textbook's code has them: L x K, setups last, pilots from 1, positions complex."""
    from scipy.io import savemat

    rest = {name: np.asarray(value) for name, value in variables.items()}
    texts = {name: rest.pop(name).item() for name in variables if isinstance(variables[name], str)}
    names = {f"{k.upper()}names": rest.pop(k).tolist() for k in ("ue", "ap") if k in rest}
    rest = {name: array.astype(np.result_type(array, float)) for name, array in rest.items()}
    check_mat_size(max(array.nbytes for array in rest.values()))
    num_ues, num_aps = rest["gain_db"].shape[-2:]
    rest["gainOverNoisedB"] = rest.pop("gain_db") - system.noise_dbm
    rest["D"], rest["pilotIndex"] = rest.pop("serves"), rest.pop("pilot") + 1
    for kind in ("ap", "ue") if "ap_xy_m" in rest else ():
        rest[f"{kind.upper()}positions"] = exact_xy_m(rest, kind) @ [1, 1j]
    rest = {name: a for name, a in rest.items() if not name.endswith(("_xy_m", "_rounding_m"))}
    if "correlation" in rest:  # Reversing the axes must leave each matrix as it is.
        rest["correlation"] = rest["correlation"].swapaxes(-1, -2)
    sizes = {"K": num_ues, "L": num_aps, "N": system.antennas, "tau_p": system.pilot_symbols}
    numbers = {name: array.T for name, array in rest.items()}
    numbers |= {k: float(v) for k, v in sizes.items()} | {"noiseVariancedBm": system.noise_dbm}
    savemat(file := io.BytesIO(), numbers | texts, oned_as="column", do_compression=True)
    file.write(b"".join(_cell_of_texts(*pair) for pair in names.items()))
    # In place of the time of writing, so that equal results are equal files.
    file.seek(0)
    file.write(b"MATLAB 5.0 MAT-file, written by cf-jax".ljust(116))
    return file.getvalue()


def check_mat_size(size: int) -> None:
    if size >= 2**31:
        raise InputError(
            f"an array of {size / 2**30:,.1f} GB is past the 2 GB that a .mat variable holds; "
            "write an .npz file, or fewer networks"
        )


def _cell_of_texts(name: str, texts: list[str]) -> bytes:
    """A MAT 5 variable. SciPy would write the texts as UTF-8, which Octave cuts short."""

    def element(tag: int, data: bytes) -> bytes:
        return struct.pack("=2I", tag, len(data)) + data + bytes(-len(data) % 8)

    def array(kind: int, shape: tuple[int, int], name: str, body: bytes) -> bytes:
        head = element(6, struct.pack("=2I", kind, 0)) + element(5, struct.pack("=2i", *shape))
        return element(14, head + element(1, name.encode()) + body)

    def text(value: str) -> bytes:
        # UTF-16 as MATLAB writes it, unless a character would take two of its codes.
        tag, dtype = (17, "u2") if max(value, default="") <= "\uffff" else (18, "u4")
        codes = np.array(list(map(ord, value)), dtype)
        return array(4, (1, len(codes)), "", element(tag, codes.tobytes()))

    return array(1, (len(texts), 1), name, b"".join(map(text, texts)))


ENCODERS = {".npz": _npz, ".mat": _mat}
