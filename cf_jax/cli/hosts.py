"""Joining the other hosts of a command. Nothing listens more widely than the user asked."""

import argparse
import ipaddress
import itertools
import os
import signal
import socket
import sys
import warnings
import zlib
from typing import Any

import jax
import numpy as np

from cf_jax import InputError, System, __version__
from cf_jax.limits import check_count

_BIND = "JAX_COORDINATOR_BIND_ADDRESS"
# Hosts may spell these differently. What the files hold is compared once they are read.
_EACH_HOSTS_OWN = ("process_id", "coordinator", "out", "system", "physics", "aps")


def join(args: argparse.Namespace, system: System) -> None:
    """Join the other hosts, if any, and refuse to go on unless all run the same command."""
    hosts = [vars(args).get(name) for name in ("coordinator", "num_processes", "process_id")]
    if hosts == [None] * 3:
        return
    if None in hosts:
        raise InputError("several hosts need --coordinator, --num-processes and --process-id")
    host, _, port = args.coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError(f"--coordinator must be HOST:PORT; got {args.coordinator!r}")
    check_count("--num-processes", args.num_processes, 2**16)
    check_count("--process-id", args.process_id, args.num_processes - 1, least=0)
    listen = os.environ.get(_BIND) or args.coordinator
    try:
        loopback = _loopback(listen.rpartition(":")[0] if args.process_id == 0 else host)
    except (OSError, UnicodeError) as error:
        # In a cluster that is still starting, the name may come later. JAX waits for it.
        if args.process_id == 0:
            raise InputError(f"--coordinator: cannot listen at {listen!r} ({error})") from None
        loopback = None
    if loopback and args.process_id == 0 and host.strip("[]") not in (loopback, "localhost"):
        warnings.warn(
            f"process 0 listens at {loopback}, which only this machine can reach. For other "
            f"hosts, give --coordinator this machine's IP address, or set {_BIND}",
            stacklevel=1,
        )
    # Gloo announces its peers on standard output, which must hold only our result.
    sys.stdout = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(
        args.coordinator,
        args.num_processes,
        args.process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=listen,
    )
    if loopback:
        _bind_gloo(loopback)
    # Take SIGTERM back from JAX's preemption service, which would swallow it.
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM))
    given = {name: value for name, value in vars(args).items() if name not in _EACH_HOSTS_OWN}
    _agree({"the command or cf-jax's version": (args.command, __version__)})
    _agree({f"--{x.replace('_', '-')}": value for x, value in (given | vars(system)).items()})


def _loopback(host: str) -> str | None:
    """The address of `host`, if it has none but loopback."""
    found = sorted(str(entry[4][0]) for entry in socket.getaddrinfo(host.strip("[]"), None))
    return found[0] if all(ipaddress.ip_address(x).is_loopback for x in found) else None


def _bind_gloo(address: str) -> None:
    """JAX has no setting for this, and leaves Gloo to listen at the machine's own name."""
    try:
        from jax._src import distributed, xla_bridge
        from jax.extend.backend import register_backend_factory
        from jaxlib._jax import make_gloo_tcp_collectives

        client: Any = distributed.global_state.client
        gloo, make = make_gloo_tcp_collectives(client, hostname=address), xla_bridge.make_cpu_client
    except (ImportError, AttributeError, TypeError):
        message = f"with jax {jax.__version__}, Gloo listens at this machine's name, not {address}"
        return warnings.warn(message, stacklevel=1)
    register_backend_factory("cpu", lambda: make(gloo), fail_quietly=False)


def _agree(settings: dict[str, Any]) -> None:
    """Hosts that ran different programs would hang, or would mix their results in silence."""
    from jax.experimental.multihost_utils import process_allgather

    mine = np.array([zlib.crc32(ascii(value).encode()) for value in settings.values()], np.uint32)
    same = (process_allgather(mine) == mine).all(0)
    here = [f"{name} ({settings[name]} here)" for name in itertools.compress(settings, ~same)]
    if here:
        raise InputError(f"the hosts disagree on {', '.join(here)}: run the same command on each")
