"""A script that answers questions about one HDF5 file. It imports nothing of cf-jax, to be quick.

A question is a line: `list` or `load`, a node's number, and the bytes that it should take. The
answer is a line of JSON, and after a `load` as many bytes of `.npy` as that says.
"""

import io
import json
import math
import signal
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

_SPARE_BYTES, _CPU_SECONDS = 2**28, 15


def _described(nodes: list[Any], node: Any) -> dict[str, Any]:
    nodes.append(node)
    about = {"node": len(nodes) - 1, "shape": [], "bytes": 0, "holds": "other"}
    if "MATLAB_sparse" in node.attrs:
        return about | {"holds": "sparse"}
    if isinstance(node, h5py.Group):
        return about | {"holds": "fields", "shape": [1, 1]}
    if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
        return about
    kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
    if node.attrs.get("MATLAB_empty"):
        return about | {"holds": kind, "shape": [0, 0]}
    if h5py.check_ref_dtype(node.dtype):
        kind = "cells"
    elif node.dtype.kind not in "iufc" and node.dtype.names != ("real", "imag"):
        kind = "other"
    size = max(node.size or 0, math.prod(node.chunks or ())) * node.dtype.itemsize
    # MATLAB stores columns first, so HDF5 sees the axes reversed.
    return about | {"holds": kind, "shape": (node.shape or ())[::-1], "bytes": size}


def _answer(nodes: list[Any], verb: str, node: Any) -> tuple[Any, Any]:
    if verb == "load":
        np.save(file := io.BytesIO(), np.asarray(node[()]).T, allow_pickle=False)
        return file.tell(), file.getbuffer()
    if not isinstance(node, h5py.Group):
        return [_described(nodes, node.file[cell]) for cell in np.asarray(node[()]).T.ravel()], b""
    if "_NCProperties" in node.attrs:
        return "netcdf", b""
    # A link may lead to any other file on the machine.
    names = [name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]
    return {name: _described(nodes, node[name]) for name in map(str, names) if name[0] != "#"}, b""


def _cap(size: int) -> None:
    """Bound the time and memory of one answer, where the system can."""
    with suppress(AttributeError, ImportError, OSError, ValueError):
        import resource

        signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (used + _SPARE_BYTES + 3 * size, hard))


def _serve(path: str) -> None:
    nodes: list[Any] = []
    for line in sys.stdin:
        verb, node, size = line.split()
        _cap(int(size))
        try:
            nodes = nodes or [h5py.File(open(path, "rb"))]  # noqa: SIM115
            answer, data = _answer(nodes, verb, nodes[int(node)])
            reply = {"answer": answer}
        except Exception as error:
            reply, data = {"error": str(error) or type(error).__name__}, b""
        sys.stdout.buffer.writelines([json.dumps(reply).encode() + b"\n", data])
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve(sys.argv[1])
