"""The same program on other hardware. Lowering shows that it compiles there, not that it runs."""

import json
import re
import shutil
import signal
import socket
import time
from functools import partial

import chex
import jax
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.evaluation import scoring as evaluation
from cf_jax.models.store import initial_weights
from cf_jax.names import POLICIES
from cf_jax.training.recipes import plan_run, task_of
from cf_jax.training.step import Run, _train_step, initial_state
from tests.support import KEY, SYSTEM, output_of, start


def assert_lowers(function, *args):
    text = jax.jit(function).trace(*args).lower(lowering_platforms=("tpu", "cuda")).as_text()
    assert "f64" not in text
    assert not re.search("callback|infeed|outfeed|lapack", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []


def test_policies_and_evaluate_lower():
    keys = jax.random.split(KEY, 2)
    draw = jax.vmap(lambda key: cf.random_network(key, SYSTEM, 40))
    networks = jax.eval_shape(draw, keys)
    for name in POLICIES:
        policy = jax.vmap(cf.load_policy(name, SYSTEM))
        assert_lowers(policy, keys, networks)
    score = jax.vmap(lambda key, *rest: cf.evaluate(key, SYSTEM, *rest))
    assert_lowers(score, keys, networks, jax.eval_shape(policy, keys, networks))


def test_only_the_cpu_gets_branches_against_fusion():
    def score(gain_db):
        allocation = cf.Allocation(gain_db < 0, np.arange(6), *np.ones((2, 6)))
        return cf.evaluate(KEY, SYSTEM, cf.Network(None, None, gain_db), allocation, 32)

    traced = jax.jit(score).trace(np.zeros((6, 4), "f"))
    cpu, cuda = (traced.lower(lowering_platforms=(x,)).as_text() for x in ("cpu", "cuda"))
    always_true = r"optimization_barrier \S+ : tensor<i1>"
    assert re.search(always_true, cpu) and not re.search(always_true, cuda)


def test_policies_along_a_track_and_at_each_ap_lower():
    track = jax.eval_shape(lambda: cf.random_track(KEY, SYSTEM, 12, steps=3))
    assert_lowers(lambda track: cf.follow(KEY, SYSTEM, track, "edge-temporal"), track)
    local = cf.load_policy("edge-local", cf.System(operation="distributed"))
    assert_lowers(jax.vmap(partial(local, KEY)), track)
    large = cf.Network(None, None, jax.ShapeDtypeStruct((800, 2000), np.float32))
    assert_lowers(lambda x: cf.evaluate(KEY, local.system, x, local(KEY, x)), large)


@pytest.mark.parametrize(
    ("model", "recipe"), [("cosformer", "default"), ("cosformer", "published"), ("edge", "default")]
)
def test_the_training_step_lowers(model, recipe):
    card = plan_run(model, recipe, SYSTEM, 0, [12])
    state = jax.eval_shape(
        lambda: initial_state(Run(task_of(card), card), initial_weights(card, KEY))
    )
    assert_lowers(
        partial(_train_step, task_of(card), card, card.sizes[0], np.uint32(0), None), state
    )


def test_float32_stays_when_a_user_turns_on_float64():
    code = """
import jax, cf_jax as cf
from cf_jax.names import POLICIES
system, key = cf.System(), jax.random.key(0)
def run(name):
    network = cf.random_network(key, system, 12)
    return cf.evaluate(key, system, network, cf.load_policy(name, system)(key, network))
print({x.dtype.name for n in POLICIES for x in jax.tree.leaves(jax.eval_shape(lambda: run(n)))})
"""
    assert output_of(start("-c", code, JAX_ENABLE_X64="1")).strip() == "{'float32'}"


def loop_lengths(traced, platform):
    """The lengths of the lowered program's loops, but for those that end once they converge."""
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    counted = (
        r"cond \{\s+%\S+ = stablehlo.constant dense<(\d+)>.*\n.*compare .*\n\s+stablehlo.return"
    )
    return set(map(int, re.findall(counted, text)))


@pytest.mark.parametrize("operation", ["centralised", "distributed"])
def test_an_accelerator_gets_no_loop_over_networks_or_ues(operation):
    system, networks, num_ues = cf.System(operation=operation, antennas=2), 23, 101

    def run(key):
        network = cf.random_network(key, system, num_ues, 20)
        return cf.load_policy("dcc", system, draws=48)(key, network)

    traced = jax.jit(jax.vmap(run)).trace(jax.random.split(KEY, networks))
    # Over the networks, over the UEs, and over blocks of eight or four of them.
    serial = {networks, num_ues, 13 if operation == "centralised" else 26}
    assert serial <= loop_lengths(traced, "cpu")
    assert not serial & loop_lengths(traced, "tpu")


@pytest.mark.parametrize(
    ("changes", "num_ues"), [({"combiner": "partial_mmse"}, 26), ({"operation": "distributed"}, 6)]
)
def test_the_accelerators_program_gives_the_cpus_values(changes, num_ues, monkeypatch):
    system, rng = cf.System(antennas=1, **changes), np.random.default_rng(0)
    keys = jax.random.split(KEY, 3)
    networks = cf.Network(None, None, rng.uniform(-120, -85, (3, num_ues, 12)).astype("f"))
    serves = rng.random((3, num_ues, 12)) < np.array([0.2, 0.8, 1])[:, None, None]
    allocations = cf.Allocation(
        serves, rng.integers(0, 10, (3, num_ues)), *np.ones((2, 3, num_ues))
    )
    score = jax.vmap(lambda key, *rest: cf.evaluate(key, system, *rest, 48))
    in_turn = score(keys, networks, allocations)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    monkeypatch.setattr(evaluation, "_evaluate", evaluation._evaluate.__wrapped__)
    at_once = jax.jit(score)(keys, networks, allocations)
    chex.assert_trees_all_close(at_once, in_turn, rtol=2e-3, atol=1e-6)


def test_no_batched_lapack_call_can_deadlock_the_cpu():
    keys = jax.random.split(KEY, 256)
    batch = jax.vmap(
        lambda key: cf.load_policy("dcc", SYSTEM)(key, cf.random_network(key, SYSTEM, 40))
    )
    calls = [
        line for line in jax.jit(batch).lower(keys).as_text().splitlines() if "@lapack" in line
    ]
    assert calls
    assert not any(re.search(r"tensor<\d+x\d+x\d+x", line) for line in calls)


TINY = ["--antennas=1", "--pilot-symbols=2", "--combiner=mr", "--num-aps=3", "--num-ues=4"]
STEPS = 12
TRAIN = ["train", "--model=cosformer", f"--steps={STEPS}", "--batch-size=6", "--draws=8", *TINY]
EVALUATE = ["evaluate", "--policy=all-aps", "--networks=7", "--draws=8", "--json", *TINY]
FOUR_DEVICES = {"JAX_NUM_CPU_DEVICES": "4"}
# The command line, but saving at every step, so that a kill is likely to land inside a save.
EAGER_SAVER = """
import sys
from cf_jax.cli.main import main
from cf_jax.training import loop
loop._SAVE_SECONDS = 0
sys.exit(main())
"""


def on_two_hosts(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        hosts = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--num-processes=2"]
    return output_of(
        *(start("-m", "cf_jax", *arguments, *hosts, f"--process-id={i}") for i in (0, 1))
    )


def kill_at(step, folder, delay_s=0.0):
    process = start("-c", EAGER_SAVER, *TRAIN, "--out", folder)
    while process.poll() is None and not (folder / "checkpoints" / str(step)).exists():
        time.sleep(0.002)
    time.sleep(delay_s)
    process.kill()
    errors = process.communicate()[1]
    assert process.returncode == -signal.SIGKILL, errors


def outcome(folder):
    with np.load(folder / "weights.npz") as stored:
        return dict(stored), np.genfromtxt(folder / "log.csv", delimiter=",", skip_header=1)


def test_training_survives_kills_and_moves_between_devices_and_hosts(tmp_path):
    alone, killed = tmp_path / "alone", tmp_path / "killed"
    output_of(start("-m", "cf_jax", *TRAIN, "--out", alone))
    kill_at(2, killed, 0.02)
    four, two = (shutil.copytree(killed, tmp_path / name) for name in ("four", "two"))
    kill_at(6, killed)
    output_of(start("-m", "cf_jax", *TRAIN, "--out", killed))
    chex.assert_trees_all_equal(outcome(killed), outcome(alone))

    output_of(start("-m", "cf_jax", *TRAIN, "--out", four, **FOUR_DEVICES))
    on_two_hosts(*TRAIN, "--out", two)
    # And back: one device opens what two hosts saved.
    output_of(start("-m", "cf_jax", *TRAIN, "--out", two))
    for folder in four, two:
        chex.assert_trees_all_close(outcome(folder), outcome(alone), rtol=1e-3, atol=1e-4)


def test_evaluate_agrees_across_devices_and_hosts():
    one = json.loads(output_of(start("-m", "cf_jax", *EVALUATE)))
    four = json.loads(output_of(start("-m", "cf_jax", *EVALUATE, **FOUR_DEVICES)))
    two = json.loads(on_two_hosts(*EVALUATE))
    assert [rows[0].pop("policy") for rows in (one, four, two)] == ["all-aps"] * 3
    assert one[0]["worst_uplink_se"] > 0
    assert four[0] == pytest.approx(one[0], rel=1e-4)
    assert two[0] == pytest.approx(one[0], rel=1e-4)
