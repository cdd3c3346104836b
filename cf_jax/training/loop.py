"""The training loop: steps, validation, the log and checkpoints."""

import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from cf_jax.console import progress_bar
from cf_jax.models.card import Card, model_folder, read_card
from cf_jax.models.store import Weights, initial_weights, read_weights
from cf_jax.names import ENCODERS
from cf_jax.numerics.sharding import replicated
from cf_jax.system import System
from cf_jax.training import run_folder
from cf_jax.training.recipes import plan_run
from cf_jax.training.sampling import WEIGHTS, stream
from cf_jax.training.step import State, initial_state, train_step, validate

_SAVE_SECONDS = 20.0
_VALIDATIONS, _LEAST_STEPS_BETWEEN = 10, 10
# Validation has one size and the edge models serve many, so their later weights win a near tie.
_EDGE_TOLERANCE = 0.01


class _Progress(NamedTuple):
    state: State
    best: Weights
    best_score: Any


def train(
    folder: str | Path,
    model: str,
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
) -> Path:
    """Train `model` on all devices, and return `folder`, which `load_policy` takes.

    Called again on the same folder it resumes, and ends with the same weights as a run that was
    left alone. A setting that is `None` takes the recipe's value.

    Args:
        folder: Where the run is kept.
        model: `cosformer` or one of its comparisons, `edge` or `edge-positions`.
        system: The physics to train for.
        recipe: `default`, which keeps the weights that validate best, or the paper's
            `published`, which keeps the last.
        steps: The total, which also fixes the learning-rate schedule.
        seed: Fixes the initial weights and every network and channel.
        num_ues: The values of K that the steps take in turn.
        num_aps: L.
        ap_xy_m: Your own APs, `[L, 2]`. UEs fill a square of `system.area_m` around them.
        batch_size: Networks in a step, over all devices.
        draws: Channel draws for each network.
        learning_rate: The peak learning rate.
        downlink_head: An encoder's downlink outputs: `per-ap`, or one with `per-ue`. With
            `per-ap-min-max` the published loss scales each network's downlink powers to [0, 1].
        start_from: A shipped model or a run's folder, whose weights this run starts from.
    """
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
        steps=steps,
        batch_size=batch_size,
        draws=draws,
        learning_rate=learning_rate,
    )
    if start_from is None:
        weights = initial_weights(card, stream(card.seed, WEIGHTS))
    else:
        source = model_folder(start_from)
        read_card(source)
        weights = read_weights(source, card)
    folder = Path(folder).absolute()
    with run_folder.opened(folder, card), progress_bar(f"Training {model}", card.steps) as show:
        skipped = _run(folder, card, weights, show)
    if skipped:
        message = f"{skipped} of {card.steps} steps had a non-finite loss or gradient"
        warnings.warn(f"{message}, and were skipped", RuntimeWarning, stacklevel=2)
    return folder


def _run(folder: Path, card: Card, weights: Weights, show: Callable[..., None]) -> int:
    now = _Progress(initial_state(card, weights), weights, np.float32(-1))
    restored = run_folder.restore(folder, now)
    now = replicated(now if restored is None else restored)
    step, note = int(now.state.step), ""
    run_folder.rewind_log(folder, -1 if restored is None else step)
    if restored is None:
        now, scores = _validated(card, now)
        run_folder.log(folder, 0, None, scores, 0)
    run_folder.save(folder, step, now, now.best)
    saved_at = time.monotonic()
    every = max(card.steps // _VALIDATIONS, _LEAST_STEPS_BETWEEN)
    while step < card.steps:
        state, loss = train_step(card, card.sizes[step % len(card.sizes)], now.state)
        now, step, scores = now._replace(state=state), step + 1, None
        if step % every == 0 or step == card.steps:
            now, scores = _validated(card, now)
            note = f"worst SE {scores[0]:.3f} up, {scores[1]:.3f} down"
        run_folder.log(folder, step, float(loss), scores, int(state.skipped))
        show(step, f"{note}, {int(state.skipped)} skipped" if int(state.skipped) else note)
        if step == card.steps or time.monotonic() - saved_at > _SAVE_SECONDS:
            run_folder.save(folder, step, now, now.best)
            saved_at = time.monotonic()
    multihost_utils.sync_global_devices("finished")
    return int(now.state.skipped)


def _validated(card: Card, now: _Progress) -> tuple[_Progress, np.ndarray]:
    scores = jax.device_get(validate(card, now.state.weights))
    score = np.sqrt(scores.prod())
    needed = float(now.best_score) * (1 if card.model in ENCODERS else 1 - _EDGE_TOLERANCE)
    if card.recipe == "published" or score > needed:
        best_score = np.fmax(score, np.float32(now.best_score))
        now = now._replace(best=now.state.weights, best_score=best_score)
    return now, scores
