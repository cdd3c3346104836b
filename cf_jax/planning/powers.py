"""Powers for rate demands on one `Link`.

This is `least_power` and weighted max-min in NumPy: a search solves thousands of small problems of
several shapes, and would spend longer compiling the JAX solvers than running them.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from cf_jax.phy.sinr import Link

Each = Float[np.ndarray, " ue"]

_STEPS, _TOLERANCE = 60, 1e-5


def link_nats(link: Link, power_mw: Any) -> Each:
    """Each UE's log(1 + SINR)."""
    signal, coupling, power_mw = (np.asarray(x, float) for x in (*link[:2], power_mw))
    return np.log1p(signal * power_mw / (coupling @ power_mw + 1))


def powers(link: Link, nats: Each, least: bool) -> tuple[Each, float]:
    """The powers that meet the demands `nats` by the greatest common factor, and that factor.
    With `least`, the least powers that meet them, if any do."""
    signal, coupling, limits = (np.asarray(x, float) for x in link)
    power_mw, ues = np.zeros(len(nats), np.float32), (nats > 0) & (signal > 0) & limits.any(0)
    if not ues.any():
        return power_mw, 0.0 if nats.any() else np.inf
    part: Any = Link(signal[ues], coupling[np.ix_(ues, ues)], limits[:, ues])  # pyright: ignore
    found, factor = _balance(part, nats[ues])
    lower = _just_meeting(part, nats[ues]) if least and factor > 1 else None
    # Rounding to single precision must not pass a limit.
    power_mw[ues] = (found if lower is None else lower) * (1 - 2e-7)
    return power_mw, factor if ues.sum() == np.count_nonzero(nats) else 0.0


def _just_meeting(link: Any, nats: Each) -> Each | None:
    """The solution of `(diag(signal / target) - coupling) p = 1`, if it is positive."""
    floor = np.expm1(nats) / link.signal
    try:
        share = np.linalg.solve(np.eye(len(nats)) - link.coupling * floor[None], np.ones(len(nats)))
    except np.linalg.LinAlgError:
        return None
    return floor * share if (share > 0).all() else None


def _balance(link: Any, nats: Each) -> tuple[Each, float]:
    """By bisection. Any powers at the limit bound the factor by their worst UE and their best."""
    alone = link.signal / (np.diagonal(link.coupling) + link.limits.max(0))
    best, low, high = np.zeros_like(nats), 0.0, (np.log1p(alone) / nats).min()
    for _ in range(_STEPS):
        middle = (low + high) / 2
        if (power_mw := _just_meeting(link, middle * nats)) is None:
            high = middle
            continue
        power_mw /= (link.limits @ power_mw).max()
        reached = link_nats(link, power_mw) / nats
        best, low = (power_mw, reached.min()) if reached.min() > low else (best, low)
        high = min(high, reached.max())
        if high <= low * (1 + _TOLERANCE):
            break
    return best, float(low)


def dearest_ue(link: Link, nats: Each) -> int:
    """The UE whose demand has the greatest Lagrange multiplier.

    The balanced powers are a Perron vector, and a multiplier is its product with the left one.
    """
    coupling, limits, wanted = np.asarray(link.coupling), np.asarray(link.limits), nats > 0
    power_mw = powers(link, nats, least=False)[0].astype(float)
    if not power_mw[wanted].all():
        return int(np.flatnonzero(wanted & (power_mw == 0))[0])
    tightest = limits[(limits @ power_mw).argmax()]
    parts = ((coupling + tightest[None]) * power_mw[None])[np.ix_(wanted, wanted)]
    values, vectors = np.linalg.eig((parts / parts.sum(1, keepdims=True)).T)
    reached = link_nats(link, power_mw)[wanted]
    multiplier = np.abs(vectors[:, np.real(values).argmax()]) * reached / -np.expm1(-reached)
    return int(np.flatnonzero(wanted)[multiplier.argmax()])
