"""The training loop: steps, validation, the log and checkpoints."""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from cf_jax.console import progress_bar
from cf_jax.models.config import Config
from cf_jax.models.losses import with_data
from cf_jax.models.store import Weights
from cf_jax.numerics.sharding import replicated
from cf_jax.training import hosts, run_folder
from cf_jax.training.own import optimizer_fingerprint
from cf_jax.training.step import Run, State, check_steps, initial_state, train_step, trainable
from cf_jax.training.stopping import signals_deferred
from cf_jax.training.validation import BASELINE, Score, Validation

_SAVE_SECONDS = 20.0
_VALIDATIONS, _LEAST_STEPS_BETWEEN = 10, 10


class _Progress(NamedTuple):
    state: State
    best: Weights
    best_score: Any


def say(config: Config, text: str) -> None:
    """A line of progress."""
    print(f"Training {config.name}: {text}", file=sys.stderr, flush=True)


def run_in(folder: Path, run: Run, weights: Weights) -> int:
    """Start or resume. All that would stop a step is met before the folder is made or changed.

    Returns how many steps were skipped.
    """
    config, resuming = run.config, run_folder.resumes(folder)
    state, validate = replicated(initial_state(run, jax.device_get(weights))), Validation(run)
    if config.optimizer:
        found = optimizer_fingerprint(run.task.optimizer(config), trainable(*run[:2], weights))
        config = replace(config, fingerprints=(*config.fingerprints, ("optimizer", found)))
    score = validate(weights) if config.loss or not resuming else None
    if validate.baseline is not None and (losses := validate.baseline.losses) is not None:
        # Positive, so that a relative tolerance serves, and not the same for minus the loss.
        found = float(np.nan_to_num(2 * abs(losses) + losses, posinf=0).mean())
        config = replace(config, fingerprints=(*config.fingerprints, ("loss", (found,))))
    if not resuming:
        say(
            config,
            f"0/{config.steps} {_note(config, score, validate.baseline)}, which is {BASELINE}",
        )
        with hosts.together():
            check_steps(run, state)
    with (
        signals_deferred() as told_to_stop,
        run_folder.opened(folder, config),
        progress_bar(f"Training {config.name}", config.steps) as show,
    ):
        now = _Progress(state, state.weights, np.float32(-np.inf))
        if (restored := run_folder.restore(folder, now)) is not None:
            now = replicated(restored)
            say(config, f"resuming at step {int(now.state.step)} of {config.steps}")
            with hosts.together():
                # A kill may have come between the checkpoint and the weights.
                run_folder.save_weights(folder, int(restored.state.step), restored.best)
        else:
            score = score or validate(weights)
            now = _keep_best(run, now, score)
            with hosts.together():
                run_folder.log(folder, _row(0, None, 0, score, validate.baseline))
                run_folder.save(folder, 0, now, now.best)
        return _steps(folder, run, validate, now, show, told_to_stop)


def _steps(
    folder: Path,
    run: Run,
    validate: Validation,
    now: _Progress,
    show: Callable[..., None],
    told_to_stop: Callable[[], bool],
) -> int:
    config, step, note, saved_at = run.config, int(now.state.step), "", time.monotonic()
    every = max(config.steps // _VALIDATIONS, _LEAST_STEPS_BETWEEN)
    stop = told_to_stop()
    while step < config.steps and not stop:
        state, loss = train_step(run, now.state)
        now, step, scores = now._replace(state=state), step + 1, ()
        if step % every == 0 or step == config.steps:
            scores = validate(state.weights), validate.baseline
            now, note = _keep_best(run, now, scores[0]), _note(config, *scores)
        loss, skipped = float(loss), int(state.skipped)
        stop = told_to_stop()
        with hosts.together():
            run_folder.log(folder, _row(step, loss, skipped, *scores))
            if stop or step == config.steps or time.monotonic() - saved_at > _SAVE_SECONDS:
                run_folder.save(folder, step, now, now.best)
                saved_at = time.monotonic()
        show(step, f"{note}, {skipped} skipped" if skipped else note)
    if stop:
        print(f"Stopped and saved at step {step}. Run it again to resume", file=sys.stderr)
    return int(now.state.skipped)


def _keep_best(run: Run, now: _Progress, score: Score) -> _Progress:
    """By the user's loss, or by the geometric mean of the directions that carry data."""
    se, tolerance = score.se[np.asarray(with_data(run.config.system))], run.task.tolerance
    value = np.float32(se.prod() ** (1 / len(se)) if score.loss is None else -score.loss)
    if tolerance is None or value > float(now.best_score) * (1 - tolerance):
        best_score = np.fmax(value, np.float32(now.best_score))
        return now._replace(best=now.state.weights, best_score=best_score)
    return now


def _note(config: Config, score: Any, baseline: Any) -> str:
    def text(each: Score) -> str:
        loss = "" if each.loss is None else f", loss {each.loss:.4g}"
        return f"{each.se[0]:.3f} up, {each.se[1]:.3f} down{loss}"

    return f"{config.objective} SE {text(score)}; baseline {text(baseline)}"


def _row(step: int, loss: float | None, skipped: int, *scores: Any) -> dict[str, Any]:
    """The log's cells. `scores` are the model's and the baseline's, if the step validated."""
    row = {"step": step, "loss": loss, "skipped": skipped}
    for prefix, score in zip(("", "baseline_"), scores, strict=False):
        row |= {f"{prefix}uplink_se": score.se[0], f"{prefix}downlink_se": score.se[1]}
        row[f"{prefix or 'validation_'}loss"] = score.loss
    return row
