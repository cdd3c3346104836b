"""What surrounds a command: other hosts, and the versions installed."""

import argparse
import json
import os
import signal
import socket
import sys
import time
import warnings
from unittest import mock

import pytest

import cf_jax as cf
from cf_jax.cli import hosts
from cf_jax.cli.main import main
from tests.support import start


@pytest.mark.parametrize(
    ("host", "resolved", "bind", "gloo", "warned"),
    [
        ("node0", "127.0.1.1", "", ["127.0.1.1"], True),
        ("node0", "192.0.2.1", "", [], False),
        ("node0", "::", "[::]:1234", [], False),
        ("localhost", "127.0.0.1", "", ["127.0.0.1"], False),
        ("[::1]", "::1", "", ["::1"], False),
    ],
)
def test_hosts_listen_only_where_asked(host, resolved, bind, gloo, warned, monkeypatch, recwarn):
    """No socket is opened: the resolver, JAX and Gloo are all mocks."""
    started, bound = mock.MagicMock(), []
    monkeypatch.setenv("JAX_COORDINATOR_BIND_ADDRESS", bind)
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", (resolved, 0))])
    for name in ("sys", "signal", "_agree"):
        monkeypatch.setattr(hosts, name, mock.MagicMock())
    monkeypatch.setattr(hosts, "os", mock.MagicMock(environ=os.environ))
    monkeypatch.setattr(hosts, "jax", started)
    monkeypatch.setattr(hosts, "_bind_gloo", bound.append)
    given = {"coordinator": f"{host}:1234", "num_processes": 2, "process_id": 0}
    hosts.join(argparse.Namespace(command="train", **given), cf.System())
    listens = started.distributed.initialize.call_args.kwargs["coordinator_bind_address"]
    assert (listens, bound, len(recwarn)) == (bind or f"{host}:1234", gloo, warned)


# Joins once, and then meets each fault in turn. Prints what each ended with.
TWO_HOSTS = """
import argparse, errno, json, psutil, sys
import cf_jax as cf
from cf_jax.cli import runtime
from cf_jax.training import checkpoint
from tests import quick_run
quick_run.install(setattr)
port, me, root = sys.argv[1], int(sys.argv[2]), sys.argv[3]
hosts = {"coordinator": f"127.0.0.1:{port}", "num_processes": 2, "process_id": me}

def ended(action):
    try:
        action()
    except (cf.InputError, OSError) as error:
        return str(error)

def train(folder, steps=3, **changes):
    return lambda: cf.train(f"{root}/{folder}", "cosformer", cf.System(), steps=steps, **changes)

def full(*_):
    raise OSError(errno.ENOSPC, "No space left")

args = argparse.Namespace(command="evaluate", seed=me, **hosts)
ends = {"flags": ended(lambda: runtime.start(args, cf.System()))}
ends["settings"] = ended(train("unlike", learning_rate=1 + me))
ends["alike"] = ended(train("a"))
ends["step"] = ended(train("ab"[me]))
write, checkpoint.write = checkpoint.write, full
ends["disk"] = ended(train("full"))
checkpoint.write = write
ends["listens"] = [x.laddr.ip for x in psutil.Process().net_connections() if x.status == "LISTEN"]
print(json.dumps(ends), flush=True)
train("long", steps=10**6)()
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_sigterm_ends_a_command_that_has_joined_hosts():
    code = f"""
import argparse, signal, cf_jax
from cf_jax.cli import hosts
given = dict(coordinator="127.0.0.1:{free_port()}", num_processes=1, process_id=0)
hosts.join(argparse.Namespace(command="train", **given), cf_jax.System())
signal.raise_signal(signal.SIGTERM)
"""
    process = start("-c", code)
    errors = process.communicate(timeout=200)[1]
    assert process.returncode == -signal.SIGTERM, errors


def test_two_hosts_agree_fail_and_stop_together(tmp_path):
    port = free_port()
    processes = [start("-c", TWO_HOSTS, port, me, tmp_path, PAUSE_S="0.01") for me in (0, 1)]
    log, deadline = tmp_path / "long" / "log.csv", time.monotonic() + 200
    try:
        while all(process.poll() is None for process in processes):
            assert time.monotonic() < deadline, "the hosts wait for each other"
            if log.exists() and len(log.read_text().splitlines()) > 4:
                processes[1].send_signal(signal.SIGTERM)
                break
            time.sleep(0.05)
        streams = [process.communicate(timeout=200) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [143, 143], streams
    for output, _ in streams:
        ends = json.loads(output)
        assert "the hosts disagree on --seed" in ends["flags"]
        assert "learning_rate is 1.0 on process 0 and 2.0 on process 1" in ends["settings"]
        assert ends["alike"] is None
        assert {x.removeprefix("::ffff:") for x in ends["listens"]} == {"127.0.0.1"}
        assert "the step to resume from is 3 on process 0 and None on process 1" in ends["step"]
        assert "No space left" in ends["disk"]
    assert not (tmp_path / "unlike").exists()
    last = log.read_text().splitlines()[-1].split(",")[0]
    assert int(last) > 2
    assert (tmp_path / "long" / "checkpoints" / last).is_dir()


def test_a_flax_that_does_not_fit_jax_is_one_line_with_the_cure(tmp_path, monkeypatch, capsys):
    (tmp_path / "flax").mkdir()
    (tmp_path / "flax" / "__init__.py").write_text("from jax.core import a_name_that_has_gone")
    monkeypatch.syspath_prepend(tmp_path)
    users = ("flax", "cf_jax.models._flax", "cf_jax.models.learned", "cf_jax.models.skeleton")
    for name in (*users, "cf_jax.training.start", "cf_jax.cli.train"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    cure = r"^flax \S+ does not work with jax \S+: run `pip install --upgrade flax`.*$"
    with pytest.raises(ImportError, match=cure):
        cf.load_policy("edge", cf.System())
    assert main(["train", "--model=edge", f"--out={tmp_path / 'run'}"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "pip install --upgrade flax" in line


def test_only_a_dependencys_own_deprecation_is_not_an_error():
    def warn(kind, module):
        warnings.warn_explicit("going", kind, "file.py", 1, module)

    for module in ("cf_jax.models.edge", "benchmarks.speed", "tests.test_cli", "jax._src.api"):
        with pytest.raises(DeprecationWarning):
            warn(DeprecationWarning, module)
    with pytest.raises(RuntimeWarning):
        warn(RuntimeWarning, "orbax.checkpoint")
    with warnings.catch_warnings(record=True) as listed:
        warn(DeprecationWarning, "orbax.checkpoint")
    assert len(listed) == 1
