"""The training loop: steps, validation, the log and checkpoints."""

import dataclasses
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from cf_jax.channel.ranges import warn_for_area
from cf_jax.console import progress_bar
from cf_jax.models.card import CARD_FILE, Card, model_folder, read_card
from cf_jax.models.losses import with_data
from cf_jax.models.skeleton import weights_of
from cf_jax.models.store import Weights, initial_weights, read_weights
from cf_jax.names import ENCODERS
from cf_jax.numerics.sharding import replicated
from cf_jax.system import System
from cf_jax.training import hosts, run_folder
from cf_jax.training.recipes import plan_run, task_of
from cf_jax.training.sampling import WEIGHTS, Size, stream
from cf_jax.training.step import (
    State,
    check_own_code,
    initial_state,
    trace_step,
    train_step,
    validate,
)
from cf_jax.training.stopping import signals_deferred
from cf_jax.training.task import Task

_SAVE_SECONDS = 20.0
_VALIDATIONS, _LEAST_STEPS_BETWEEN = 10, 10


class _Progress(NamedTuple):
    state: State
    best: Weights
    best_score: Any


def train(
    folder: str | Path,
    model: Any,
    system: System,
    *,
    recipe: str = "default",
    steps: int | None = None,
    seed: int = 0,
    num_ues: Sequence[int] | None = None,
    num_aps: int | None = None,
    ap_xy_m: Any = None,
    batch_size: int | None = None,
    draws: int | None = None,
    learning_rate: float | None = None,
    downlink_head: str = "per-ap",
    start_from: str | Path | None = None,
    objective: str = "max_min",
    amendments: Sequence[str] = (),
) -> Path:
    """Train `model` on all devices, and return `folder`, which `load_policy` takes.

    Called again on the same folder it resumes, and ends with the same weights as a run that was
    left alone. A setting that is `None` takes the recipe's value. On SIGTERM or Ctrl-C it saves
    before it stops.

    Args:
        folder: Where the run is kept.
        model: `cosformer` or one of its comparisons, or one of the edge models; or your own
            `flax.nnx.Module`, called as `model(system, network) -> Allocation`. It gives the first
            weights, and is left as it is.
        system: The physics to train for.
        recipe: `default`, which keeps the weights that validate best, or the paper's
            `published`, which keeps the last. `any-system` draws its own systems and networks.
        steps: The total, which also fixes the learning-rate schedule.
        seed: Fixes a named model's first weights, and every network and channel.
        num_ues: The values of K that the steps take in turn.
        num_aps: L.
        ap_xy_m: Your own APs, `[L, 2]`. UEs fill a square of `system.area_m` around them.
        batch_size: Networks in a step, over all devices.
        draws: Channel draws for each network. With 0, an encoder distils `edge-positions`.
        learning_rate: The peak learning rate.
        downlink_head: An encoder's downlink outputs: `per-ap`, or one with `per-ue`. With
            `per-ap-min-max` the published loss scales each network's downlink powers to [0, 1].
        start_from: A shipped model or a run's folder, whose weights this run starts from.
        objective: `max_min`, `sum_se` or `proportional_fair`, for labels, loss and validation.
        amendments: Changes to the published recipe, which `docs/results/paper.md` lists.
    """
    with hosts.together():
        folder = run_folder.local_folder(folder)
        card = plan_run(
            model,
            recipe,
            system,
            seed,
            num_ues,
            num_aps,
            ap_xy_m,
            downlink_head,
            None if start_from is None else str(start_from),
            objective,
            amendments,
            _revision(model, folder, start_from),
            steps=steps,
            batch_size=batch_size,
            draws=draws,
            learning_rate=learning_rate,
        )
        task = task_of(card)
        weights = _first_weights(task, card, model, folder)
    hosts.agree(run_folder.settings(card), "Give each the same settings")
    warn_for_area(system)
    skipped = _run(folder, task, card, replicated(hosts.from_leader(weights)))
    if skipped:
        message = f"{skipped} of {card.steps} steps had a non-finite loss or gradient"
        warnings.warn(f"{message}, and were skipped", RuntimeWarning, stacklevel=2)
    return folder


def _revision(model: Any, folder: Path, start_from: str | Path | None) -> int | None:
    """A run that resumes, or starts from stored weights, keeps their design."""
    source = folder if os.path.isfile(folder / CARD_FILE) else start_from
    stored = None if source is None else read_card(source)
    if stored is None or not isinstance(model, str):
        return None
    # Encoders can start from each other, and so can the first `edge` and `edge-positions`.
    alike = {model, stored.model} <= ENCODERS.keys() or model == stored.model
    return stored.revision if alike or stored.model == "edge-positions" else None


def _first_weights(task: Task, card: Card, model: Any, folder: Path) -> Weights:
    # A run that has a checkpoint no longer needs the folder that it started from.
    if card.start_from is not None and not run_folder.has_checkpoint(folder):
        # Only the first design of `edge` fits `edge-positions`, whose own weights stand in for it.
        first_design = (card.model, card.start_from) == ("edge-positions", "edge")
        source = model_folder(card.model if first_design else card.start_from)
        read_card(source)
        return read_weights(source, card)
    if card.family.own:
        return weights_of(model)
    return initial_weights(card, stream(card.seed, WEIGHTS)) | task.pretrained()


def _turn(task: Task, card: Card, step: int) -> tuple[Task, Card, Size]:
    """The task, the configuration with the step's system, and the step's size."""
    index = step % len(card.sizes)
    return task, dataclasses.replace(card, system=task.system_at(card, index)), card.sizes[index]


def _run(folder: Path, task: Task, card: Card, weights: Weights) -> int:
    """Whatever would stop a step is met before the folder is made. Returns the steps skipped."""
    state = replicated(initial_state(task, card, jax.device_get(weights)))
    with hosts.together():
        run_folder.check(folder, card)
        for step in range(0 if run_folder.has_checkpoint(folder) else len(card.sizes)):
            trace_step(*_turn(task, card, step), state)
    check_own_code(task, card, weights)
    with (
        signals_deferred() as told_to_stop,
        run_folder.opened(folder, card),
        progress_bar(f"Training {card.name}", card.steps) as show,
    ):
        return _steps(folder, task, card, _start(folder, task, card, state), show, told_to_stop)


def _steps(
    folder: Path,
    task: Task,
    card: Card,
    now: _Progress,
    show: Callable[..., None],
    told_to_stop: Callable[[], bool],
) -> int:
    step, note, saved_at = int(now.state.step), "", time.monotonic()
    every = max(card.steps // _VALIDATIONS, _LEAST_STEPS_BETWEEN)
    stop = told_to_stop()
    while step < card.steps and not stop:
        state, loss = train_step(*_turn(task, card, step), now.state)
        now, step, scores = now._replace(state=state), step + 1, None
        if step % every == 0 or step == card.steps:
            now, scores = _validate(task, card, now)
            note = f"{card.objective} SE {scores[0]:.3f} up, {scores[1]:.3f} down"
        loss, skipped = float(loss), int(state.skipped)
        stop = told_to_stop()
        with hosts.together():
            run_folder.log(folder, step, loss, scores, skipped)
            if stop or step == card.steps or time.monotonic() - saved_at > _SAVE_SECONDS:
                run_folder.save(folder, step, now, now.best)
                saved_at = time.monotonic()
        show(step, f"{note}, {skipped} skipped" if skipped else note)
    if stop:
        print(f"Stopped and saved at step {step}. Run it again to resume", file=sys.stderr)
    return int(now.state.skipped)


def _start(folder: Path, task: Task, card: Card, state: State) -> _Progress:
    """Where the run stands, which is also on the disk."""
    now = _Progress(state, state.weights, np.float32(-np.inf))
    if (restored := run_folder.restore(folder, now)) is not None:
        with hosts.together():
            # A kill may have come between the checkpoint and the weights.
            run_folder.save_weights(folder, int(restored.state.step), restored.best)
        return replicated(restored)
    now, scores = _validate(task, card, now)
    with hosts.together():
        run_folder.log(folder, 0, None, scores, 0)
        run_folder.save(folder, 0, now, now.best)
    return now


def _validate(task: Task, card: Card, now: _Progress) -> tuple[_Progress, np.ndarray]:
    scores = jax.device_get(validate(task, card, now.state.weights))
    counted = scores[np.asarray(with_data(card.system))]
    score = np.float32(counted.prod() ** (1 / len(counted)))
    if task.tolerance is None or score > float(now.best_score) * (1 - task.tolerance):
        best_score = np.fmax(score, np.float32(now.best_score))
        now = now._replace(best=now.state.weights, best_score=best_score)
    return now, scores
