"""A run is never lost. Each fault is injected, around a step that compiles nothing."""

import errno
import json
import os
import shutil
import signal
from pathlib import Path

import chex
import filelock
import numpy as np
import pytest

import cf_jax as cf
from cf_jax.cli.main import main
from cf_jax.training import checkpoint, loop, start
from tests import quick_run
from tests.support import SMALL

STEPS = 12


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    quick_run.install(monkeypatch.setattr)


def train(folder, **changes):
    return cf.train(folder, "cosformer", SMALL, num_ues=[6], num_aps=4, steps=STEPS, **changes)


def outcome(folder):
    with np.load(folder / "weights.npz") as stored:
        return dict(stored), np.frombuffer((folder / "log.csv").read_bytes(), np.uint8)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def checkpoints(folder):
    return sorted(path.name for path in (folder / "checkpoints").iterdir())


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        quick_run.install(patch.setattr)
        return train(tmp_path_factory.mktemp("whole"))


@pytest.fixture
def run(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "run")


def before_step(monkeypatch, step, action):
    def train_step(run, state):
        if state.step + 1 == step:
            action()
        return quick_run.train_step(run, state)

    monkeypatch.setattr(loop, "train_step", train_step)


class Killed(BaseException):
    pass


def kill():
    raise Killed


def fail_under(monkeypatch, method, folder, number):
    real = getattr(Path, method)

    def failing(path, *rest):
        if folder in (path, *path.parents):
            raise OSError(number, os.strerror(number))
        return real(path, *rest)

    monkeypatch.setattr(Path, method, failing)


@pytest.mark.parametrize("renames", [True, False])
def test_a_passing_read_error_costs_nothing(run, whole, monkeypatch, renames):
    with monkeypatch.context() as patch:
        fail_under(patch, "read_bytes", run / "checkpoints" / "12", errno.EIO)
        if not renames:
            fail_under(patch, "rename", run / "checkpoints" / "12", errno.EIO)
        patch.setattr(loop, "_SAVE_SECONDS", 0)
        before_step(patch, 4, kill)
        with pytest.warns(UserWarning, match="12 cannot be read.*kept as"), pytest.raises(Killed):
            train(run)
    assert checkpoints(run) == ["12.aside-1" if renames else "12", "2", "3"]
    chex.assert_trees_all_equal(outcome(run)[0], outcome(whole)[0])
    monkeypatch.setattr(loop, "train_step", lambda *_: pytest.fail("the run was finished"))
    chex.assert_trees_all_equal(outcome(train(run)), outcome(whole))


def test_a_flipped_bit_in_any_file_is_noticed(run):
    folder, rng = run / "checkpoints" / "12", np.random.default_rng(0)
    files = contents(folder)
    assert len(files) > 5
    for name, content in files.items():
        for bit in rng.integers(8 * len(content), size=12) if content else ():
            changed = bytearray(content)
            changed[bit // 8] ^= 1 << bit % 8
            (folder / name).write_bytes(changed)
            with pytest.raises(checkpoint.Unusable, match="is damaged"):
                checkpoint.read(folder, {})
        (folder / name).unlink()
        with pytest.raises(checkpoint.Unusable, match="is damaged"):
            checkpoint.read(folder, {})
        (folder / name).write_bytes(content)
    (folder / ".DS_Store").write_text("a file browser's")
    train(run)
    assert checkpoints(run) == ["0", "12"]


def flip_a_bit(folder):
    path = max((p for p in folder.rglob("*") if p.is_file()), key=lambda p: p.stat().st_size)
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_a_damaged_checkpoint_is_kept_and_the_run_redone(run, whole):
    flip_a_bit(run / "checkpoints" / "12")
    damaged = contents(run / "checkpoints" / "12")
    with pytest.warns(UserWarning, match="12 is damaged; resuming from the one before, at step 0"):
        train(run)
    chex.assert_trees_all_equal(outcome(train(run)), outcome(whole))
    assert contents(run / "checkpoints" / "12.aside-1") == damaged


def test_a_run_lives_on_a_bucket_that_renames_no_folders(whole, tmp_path, monkeypatch):
    def as_gcsfuse(real):
        def rename(source, target):
            if tmp_path in Path(source).parents and os.path.isdir(source) and os.listdir(source):
                raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
            real(source, target)

        return rename

    for name in ("rename", "replace"):
        monkeypatch.setattr(os, name, as_gcsfuse(getattr(os, name)))
    monkeypatch.setattr(loop, "_SAVE_SECONDS", 0)
    assert checkpoints(train(tmp_path)) == ["11", "12"]
    flip_a_bit(tmp_path / "checkpoints" / "12")
    damaged = contents(tmp_path / "checkpoints" / "12")
    with pytest.warns(UserWarning, match="kept as 12.aside-1"):
        chex.assert_trees_all_equal(outcome(train(tmp_path)), outcome(whole))
    assert contents(tmp_path / "checkpoints" / "12.aside-1") == damaged


def test_what_a_kill_leaves_of_a_checkpoint_is_ignored_and_cleared(run, whole):
    (run / "checkpoints" / "12" / "SHA256SUMS").unlink()
    shutil.copytree(run / "checkpoints" / "12", run / "checkpoints" / "7")
    for name in ("7", "12"):
        (run / "checkpoints" / f"{name}.unfinished").touch()
    chex.assert_trees_all_equal(outcome(train(run)), outcome(whole))
    assert checkpoints(run) == ["0", "12"]


def test_a_folder_that_cannot_be_used_is_refused_before_any_compiling(run, monkeypatch):
    monkeypatch.setattr(loop, "run_in", lambda *_: pytest.fail("it was refused late"))
    with filelock.FileLock(run / ".lock"), pytest.raises(cf.InputError, match="another process"):
        train(run)
    with pytest.raises(OSError, match="cannot write to"):
        train(run / "log.csv" / "below a file")
    fail_under(monkeypatch, "mkdir", run.parent, errno.EROFS)
    with pytest.raises(OSError, match="Read-only"):
        train(run.with_name("new"))


def test_with_no_usable_checkpoint_nothing_changes(run, monkeypatch):
    before = contents(run)
    with monkeypatch.context() as patch:
        fail_under(patch, "read_bytes", run / "checkpoints", errno.EIO)
        with pytest.raises(cf.InputError, match=r"cannot be read.*Nothing was changed"):
            train(run)
    assert contents(run) == before


def test_weights_without_checkpoints_are_not_written_over(run, whole):
    shutil.rmtree(run / "checkpoints")
    with pytest.warns(UserWarning, match="kept as log.aside-1.csv and weights.aside-1.npz"):
        train(run)
    assert (run / "weights.aside-1.npz").read_bytes() == (whole / "weights.npz").read_bytes()


def test_a_run_resumes_after_its_source_has_gone(tmp_path, monkeypatch):
    source = shutil.copytree(
        Path(__file__).parents[1] / "released/62a5380/cosformer", tmp_path / "old"
    )
    monkeypatch.setattr(start, "read_weights", quick_run.initial_weights)
    train(tmp_path / "new", start_from=source)
    shutil.rmtree(source)
    assert train(tmp_path / "new", start_from=source) == tmp_path / "new"


@pytest.mark.parametrize("name", ["run[1]", "~/a *b? {c}#d%20é"])
def test_any_folder_name_resumes(name, whole, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    with monkeypatch.context() as patch, pytest.raises(Killed):
        before_step(patch, 3, kill)
        train(name)
    assert train(name) == tmp_path / name.replace("~", "home")
    chex.assert_trees_all_equal(outcome(Path(name).expanduser()), outcome(whole))
    assert cf.models.read_card(name).steps == STEPS


@pytest.mark.parametrize("url", ["gs://bucket/run", Path("s3://bucket/run")])
def test_a_url_is_refused(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(cf.InputError, match="is a URL"):
        train(url)
    assert not list(tmp_path.iterdir())


def as_tensorstore_fails(*_, **__):
    raise ValueError(f"OUT_OF_RANGE: Error writing\n[OS error 27: {os.strerror(errno.EFBIG)}]")


@pytest.mark.parametrize("full", ["run", "temporary folder", "temporary folder, under Orbax"])
def test_a_full_disk_is_one_line_and_the_run_resumes(full, whole, tmp_path, monkeypatch, capfd):
    resource = pytest.importorskip("resource")
    limit, run = resource.getrlimit(resource.RLIMIT_FSIZE), tmp_path / "run"
    command = ["train", "--model=cosformer", f"--steps={STEPS}", f"--out={run}"]
    with monkeypatch.context() as patch:

        def fill():
            if full == "run":
                return fail_under(patch, "write_bytes", run, errno.ENOSPC)
            if full.endswith("Orbax"):
                return patch.setattr(checkpoint.ocp.Checkpointer, "save", as_tensorstore_fails)
            resource.setrlimit(resource.RLIMIT_FSIZE, (8000, limit[1]))

        before_step(patch, STEPS, fill)
        try:
            assert main(command) == 2
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    (line,) = [x for x in capfd.readouterr().err.splitlines() if not x.startswith("Training")]
    assert "cannot write to" in line
    assert os.strerror(errno.ENOSPC if full == "run" else errno.EFBIG) in line
    assert checkpoints(run) == ["0"]
    assert main(command) == 0
    chex.assert_trees_all_equal(outcome(run), outcome(whole))


@pytest.mark.parametrize(
    ("number", "raised"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_saves_and_stops(number, raised, whole, tmp_path, monkeypatch):
    usual = signal.default_int_handler if number == signal.SIGINT else signal.SIG_DFL
    handler = signal.signal(number, usual)
    try:
        with monkeypatch.context() as patch, pytest.raises(raised):
            before_step(patch, 5, lambda: signal.raise_signal(number))
            train(tmp_path)
        assert signal.getsignal(number) == usual
    finally:
        signal.signal(number, handler)
    assert checkpoints(tmp_path) == ["0", "5"]
    chex.assert_trees_all_equal(outcome(train(tmp_path)), outcome(whole))


def test_a_run_is_stored_in_format_4_and_a_later_format_is_refused(run):
    config = json.loads((run / "model.json").read_text())
    assert (config["format"], config["objective"], config["system"]["fading"]) == (
        4,
        "max_min",
        "rayleigh",
    )
    with pytest.raises(cf.InputError, match="objective was max_min, now sum_se"):
        train(run, objective="sum_se")
    (run / "model.json").write_text(json.dumps(config | {"format": 5}))
    with pytest.raises(cf.InputError, match=r"format 5.*upgrade"):
        train(run)
