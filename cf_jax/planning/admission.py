"""Which demands can be met on given clusters, with margins for the finite number of draws."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from cf_jax.evaluation.scoring import evaluate
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.phy.budgets import budgets_of
from cf_jax.phy.sinr import Links
from cf_jax.planning.powers import dearest_ue, link_nats
from cf_jax.planning.receivers import Design, Nats, optimise, solve
from cf_jax.planning.subsets import Problem
from cf_jax.system import System

# Powers aim this many standard errors above a demand. Their own draws and a user's fresh ones
# both err, so that is 3.5 standard deviations of the difference.
MARGIN = 5.0
# On the fresh draws that check a plan, each rate must clear its demand by this many.
_CLEAR = 1.5
_CHECKS = 6
# Closed forms have no standard error, but float32 has its own.
_LEAST_ERROR = 2e-4
_ROUNDS, _QUICK_ROUNDS = 12, 3
_SECOND_CHANCES = 8


class Outcome(NamedTuple):
    """Powers for some demands, and what came of them on fresh draws.

    `aim` is what the design's links must give, so that the true rates clear the demands.
    """

    design: Design
    result: Result
    aim: Nats
    holds: bool


def prelogs(system: System) -> Float[np.ndarray, "2 1"]:
    """The SE of one nat a symbol, on each link."""
    return np.array([[system.uplink_prelog], [system.downlink_prelog]], float) / np.log(2)


def measure(
    problem: Problem, design: Design, nats: Nats, draws: int, turn: int
) -> tuple[Result, Nats, Nats]:
    """The design's result on fresh draws, its `Outcome.aim`, and how many standard errors each
    rate lies above its demand. The aim also makes up for the errors of the design's own links."""
    key = jax.random.fold_in(problem.key, 1 + turn)
    allocation, scale = design.allocation, prelogs(problem.system).clip(1e-30)
    result = jax.device_get(evaluate(key, problem.system, problem.network, allocation, draws))
    got = np.stack([result.uplink_se, result.downlink_se]) / scale
    error = np.stack([result.uplink_se_error, result.downlink_se_error]) / scale  # pyright: ignore
    error = np.maximum(error, _LEAST_ERROR * got) + 1e-30
    expected = np.stack(
        list(map(link_nats, design.links, (allocation.uplink_mw, result.downlink_mw)))
    )
    heard = (got > 0) & (expected > 0)
    assured = np.maximum(got - MARGIN * error, got / 2)
    aim = nats * np.where(heard, expected, 1) / np.where(heard, assured, 1)
    return result, aim, np.where(nats > 0, (got - nats) / error, np.inf)


def _with_true_limits(problem: Problem, links: Links, result: Result) -> Links:
    """The links, with each AP's limit scaled to the load that `result` found."""
    limits = np.asarray(links.downlink.limits)
    expected = limits @ result.downlink_mw
    found = np.asarray(result.ap_power_mw / budgets_of(problem.system, problem.network).ap_mw)
    scale = np.where(expected > 1e-9, found / expected.clip(1e-9), 1).astype(np.float32)
    return links._replace(downlink=links.downlink._replace(limits=limits * scale[:, None]))


def meet(problem: Problem, start: Allocation, nats: Nats, draws: int) -> Outcome:
    """The least powers that meet all these demands on fresh draws, if there are any."""
    widest = optimise(problem, start, nats, _ROUNDS)
    result, aim, _ = measure(problem, widest, nats, draws, 0)
    links = _with_true_limits(problem, widest.links, result)
    widest = solve(widest.allocation, links, aim, least=True)
    if widest.factor.min() < 1:
        return Outcome(widest, result, aim, False)
    # Leaner receivers leave less room for the margins, so the first ones are kept to fall back on.
    lean = optimise(problem, widest.allocation, aim, _ROUNDS, least=True)
    outcome = _check(problem, lean, nats, aim, draws, 1)
    if not outcome.holds:
        outcome = _check(problem, widest, nats, aim, draws, 1 + _CHECKS)
    # A design that failed its checks has no room, whatever its links say.
    factor = widest.factor if outcome.holds else widest.factor * 0.99 / widest.factor.min()
    return outcome._replace(design=outcome.design._replace(factor=factor))


def _check(
    problem: Problem, design: Design, nats: Nats, aim: Nats, draws: int, turn: int
) -> Outcome:
    """Correct the powers by `evaluate`, until they hold on draws that did not set them."""
    count = 0
    while True:
        result, new, clear = measure(problem, design, nats, draws, turn + count)
        if count and clear.min() >= _CLEAR:
            return Outcome(design, result, aim, True)
        aim = np.where(clear < MARGIN - _CLEAR, np.maximum(aim, new), aim) if count else new
        links = _with_true_limits(problem, design.links, result)
        design, count = solve(design.allocation, links, aim, least=True), count + 1
        if design.factor.min() < 1 or count == _CHECKS:
            return Outcome(design, result, aim, False)


def meet_most(
    problem: Problem, start: Allocation, nats: Nats, draws: int
) -> tuple[Outcome, Bool[np.ndarray, " ue"]]:
    """`meet` for as many UEs as can be admitted, and which those are. The factors stay those of
    all the demands."""
    outcome = first = meet(problem, start, nats, draws)
    admitted, tries = np.ones(nats.shape[1], bool), _SECOND_CHANCES
    while not outcome.holds:
        before, design = admitted, outcome.design
        design, admitted = admit(problem, design, outcome.aim, before, tries)
        if (admitted == before).all():
            admitted = before & (np.arange(len(before)) != _dearest(design, outcome.aim))
        outcome, tries = meet(problem, design.allocation, nats * admitted, draws), 0
    return outcome._replace(design=outcome.design._replace(factor=first.design.factor)), admitted


def admit(
    problem: Problem, design: Design, aim: Nats, admitted: Bool[np.ndarray, " ue"], tries: int = 0
) -> tuple[Design, Bool[np.ndarray, " ue"]]:
    """Drop the dearest UEs until the rest reach their `aim`, then try some of them again."""
    admitted, dropped = admitted.copy(), []
    while design.factor.min() < 1:
        order, left = [], admitted.copy()
        while design.factor.min() < 1:
            order.append(_dearest(design, aim * left))
            left[order[-1]] = False
            design = solve(design.allocation, design.links, aim * left, least=False)
        # Receivers that need not null a dropped UE do better, so only a part of these must go.
        dropped += order[: max(len(order) // 2, 1)]
        admitted[dropped] = False
        design = optimise(problem, design.allocation, aim * admitted, _QUICK_ROUNDS)
    for ue in dropped[-2::-1][:tries]:
        more = admitted | (np.arange(len(admitted)) == ue)
        trial = optimise(problem, design.allocation, aim * more, 2 * _QUICK_ROUNDS)
        if trial.factor.min() >= 1:
            design, admitted = trial, more
    return design, admitted


def _dearest(design: Design, nats: Nats) -> int:
    """On the link that falls shortest."""
    link = int(np.where(nats.any(1), design.factor, np.inf).argmin())
    return dearest_ue(design.links[link], nats[link])
