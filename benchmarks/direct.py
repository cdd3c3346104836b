"""`method="direct"` beside the same simulation in batched NumPy, at L=100, N=4 and K=40.

    python -m benchmarks.direct [--draws 512]

Both draw every channel, receive the pilots, estimate, combine and average the effective channels.
NumPy works in double precision, on 32 realisations at a time, and only on the served links.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

import cf_jax as cf
from benchmarks import textbook
from benchmarks.measure import cost, seconds

SYSTEM = cf.System(area_m=1000, wrap_around=True, ap_layout="random")
_CHUNK = 32


def _realisations(
    system: cf.System, correlation: np.ndarray, pilot: np.ndarray, draws: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Chunks of `[draw, ap, n, ue]` channels and estimates, with the errors' covariance."""
    rng, energy = np.random.default_rng(0), system.pilot_symbols * system.pilot_mw
    sent = np.arange(system.pilot_symbols)[:, None] == pilot[None]
    psi = energy * np.tensordot(sent, correlation, 1) + np.eye(system.antennas)
    root, filters = np.linalg.cholesky(correlation), correlation @ np.linalg.inv(psi)[pilot]
    error = correlation - energy * filters @ correlation

    def normal(count: int) -> np.ndarray:
        return rng.standard_normal((count, *root.shape[1:3], 2 * _CHUNK)).view(complex) / 2**0.5

    for _ in range(draws // _CHUNK):
        channels = root @ normal(len(pilot))
        received = energy**0.5 * np.tensordot(sent, channels, 1) + normal(len(sent))
        both = channels, energy**0.5 * filters @ received[pilot]
        channels, estimates = (np.ascontiguousarray(x.transpose(3, 1, 2, 0)) for x in both)
        yield channels, estimates, error


def in_numpy(system: cf.System, network: Any, allocation: Any, draws: int) -> np.ndarray:
    """Each UE's uplink SE."""
    serves, power_mw, num_ues = allocation.serves, allocation.uplink_mw, len(allocation.pilot)
    distributed = system.operation == "distributed"
    mean = np.zeros((num_ues, num_ues, serves.shape[1] if distributed else 1), complex)
    second, norm = np.zeros(mean.shape), np.zeros(mean[:, 0].shape)
    # Each receiver: its column, its APs and the UEs that it decodes.
    receivers = [(ap, [ap], np.flatnonzero(ues)) for ap, ues in enumerate(serves.T)]
    if not distributed:
        receivers = [(0, np.flatnonzero(aps), [ue]) for ue, aps in enumerate(serves)]
    given = textbook.correlation(system, network), allocation.pilot, draws
    for channels, estimates, error in _realisations(system, *given):
        for column, aps, ues in receivers:
            true, known = (x[:, aps].reshape(_CHUNK, -1, num_ues) for x in (channels, estimates))
            combiners = textbook.combiner(system, known, error[:, aps], power_mw, ues)
            gains: Any = combiners.conj().swapaxes(1, 2) @ true
            mean[ues, :, column] += gains.sum(0) / draws
            second[ues, :, column] += (gains.real**2 + gains.imag**2).sum(0) / draws
            norm[ues, column] += (abs(combiners) ** 2).sum((0, 1)) / draws
    scale = np.where(norm > 0, norm, 1)[:, None]
    moments = mean / scale**0.5, (second - abs(mean) ** 2) / scale
    uplink, _ = textbook.distributed_problems(system, moments, norm > 0, power_mw, norm)
    return system.uplink_prelog * np.log2(1 + uplink.sinr(power_mw))


def measure(system: cf.System, num_ues: int, num_aps: int, draws: int) -> dict[str, float]:
    """NumPy's time over ours, our memory, and how far apart the two SEs are."""
    key = jax.random.key(0)
    network = cf.random_network(key, system, num_ues, num_aps)
    rule = cf.load_policy("textbook-dcc", replace(system, operation="distributed"), "equal")
    allocation = jax.device_get(replace(rule(key, network), downlink_share=None))
    direct = jax.jit(partial(cf.evaluate, draws=draws, method="direct"))
    ours = cost(direct, key, system, network, allocation)
    theirs = partial(in_numpy, system, network, allocation, draws)
    apart = abs(direct(key, system, network, allocation).uplink_se / theirs() - 1).mean()
    ratio = seconds(theirs, least=2) / ours.run_s
    return {"ratio": ratio, "megabytes": ours.memory_bytes / 1e6, "apart": float(apart)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=512, help=f"a multiple of {_CHUNK}")
    draws = max(parser.parse_args().draws // _CHUNK, 1) * _CHUNK
    for operation in ("distributed", "centralised"):
        found = measure(replace(SYSTEM, operation=operation), 40, 100, draws)
        print(
            f"{operation}: {found['ratio']:.1f} times as fast as NumPy, in "
            f"{found['megabytes']:.0f} MB; the SEs differ by {found['apart']:.1%} on average"
        )


if __name__ == "__main__":
    main()
