"""`train`: from its arguments to a run and its first weights."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cf_jax.channel.ranges import warn_for_area
from cf_jax.models.config import CONFIG_FILE, model_folder, read_card
from cf_jax.models.family import FAMILIES
from cf_jax.models.skeleton import weights_of
from cf_jax.models.store import Weights, initial_weights, read_weights
from cf_jax.numerics.sharding import replicated
from cf_jax.sites.site import Site
from cf_jax.system import System
from cf_jax.training import hosts, loop, run_folder
from cf_jax.training.data import data_from
from cf_jax.training.own import part_names, with_own_parts
from cf_jax.training.recipes import plan_run, task_of
from cf_jax.training.sampling import WEIGHTS, stream
from cf_jax.training.step import Run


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
    networks: Any = None,
    site: Site | None = None,
    loss: Callable[..., Any] | None = None,
    optimizer: Any = None,
) -> Path:
    """Train `model` on all devices.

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
        draws: Channel realisations for each network. With 0, an encoder distils
            `edge-positions`. With a `loss`, they are also those of the validation SE.
        learning_rate: The peak learning rate.
        downlink_head: An encoder's downlink outputs: `per-ap`, or one with `per-ue`. With
            `per-ap-min-max` the published loss scales each network's downlink powers to [0, 1].
        start_from: A shipped model or a run's folder, whose weights this run starts from.
        objective: `max_min`, `sum_se` or `proportional_fair`, for labels, loss and validation.
        amendments: Changes to the published recipe, which `docs/paper.md` lists.
        networks: Your own, in place of random ones: a list or a stack, of which a fifth, and at
            most 24, are held out for validation; or a function from a key to a network; or, with
            `num_ues`, one network whose UEs are a survey's points, of which each sample takes K.
        site: A radio map to draw the networks on, in place of `networks`.
        loss: `loss(key, system, network, allocation)`, a scalar for one network, such as
            `models.unsupervised_loss`. The weights kept are those that validate best on it.
        optimizer: An optax transformation, in place of the recipe's AdamW.

    Returns:
        The folder, which `load_policy` takes.

    Example:
        >>> import cf_jax as cf
        >>> system = cf.System(adc_bits=3)
        >>> folder = cf.train("runs/adc", "cosformer", system, num_ues=[20])  # doctest: +SKIP
        >>> policy = cf.load_policy(folder, system)  # doctest: +SKIP
    """
    with hosts.together():
        folder = run_folder.local_folder(folder)
        data = data_from(system, networks, site, num_ues)
        config = plan_run(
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
            data,
            **part_names(loss, optimizer),
            steps=steps,
            batch_size=batch_size,
            draws=draws,
            learning_rate=learning_rate,
        )
        run = Run(with_own_parts(task_of(config), loss, optimizer), config, data)
        run_folder.check_free(folder, config)
        weights = _stored_weights(run, folder)
    hosts.agree(run_folder.settings(config), "Give each the same settings")
    if data is None:
        warn_for_area(system)
    if optimizer is not None and learning_rate is not None:
        warnings.warn("learning_rate has no effect: your optimizer has its own", stacklevel=2)
    loop.say(
        config, f"{config.steps:,} steps on {config.data or 'random networks'}. Compiling first"
    )
    weights = replicated(hosts.from_leader(weights or _new_weights(run, model)))
    if skipped := loop.run_in(folder, run, weights):
        message = f"{skipped} of {config.steps} steps had a non-finite loss or gradient"
        warnings.warn(f"{message}, and were skipped", RuntimeWarning, stacklevel=2)
    return folder


def _revision(model: Any, folder: Path, start_from: str | Path | None) -> int | None:
    """A run that resumes, or starts from stored weights, keeps their architecture."""
    source = folder if os.path.isfile(folder / CONFIG_FILE) else start_from
    stored = None if source is None else read_card(source)
    if stored is None or not isinstance(model, str) or model not in FAMILIES:
        return None
    # Encoders can start from each other, and so can the first `edge` and `edge-positions`.
    alike = FAMILIES[model] == FAMILIES[stored.model] or stored.model == "edge-positions"
    return stored.revision if alike else None


def _stored_weights(run: Run, folder: Path) -> Weights | None:
    """Those to start from. A run that has a checkpoint no longer needs their folder."""
    config = run.config
    if config.start_from is None or run_folder.has_checkpoint(folder):
        return None
    # Only the first `edge` fits `edge-positions`, whose own weights stand in for it.
    first_edge = (config.model, config.start_from) == ("edge-positions", "edge")
    source = model_folder(config.model if first_edge else config.start_from)
    read_card(source)
    return read_weights(source, config)


def _new_weights(run: Run, model: Any) -> Weights:
    if run.config.family.own:
        return weights_of(model)
    return initial_weights(run.config, stream(run.config.seed, WEIGHTS)) | run.task.pretrained()
