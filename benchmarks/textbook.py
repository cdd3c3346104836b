"""The textbook's formulas in plain NumPy and double precision, sharing no code with `cf_jax`.

The tests hold the simulator to it, and `benchmarks.speed` times it. It is batched over draws, with
one solve for each cluster. Source: Demir, Bjornson and Sanguinetti, Foundations of User-Centric
Cell-Free Massive MIMO (2021), sections 2.5, 4.2, 5.1, 5.4, 6.1 and 6.2.
"""

from typing import Any, NamedTuple

import numpy as np

from cf_jax import System


class Problem(NamedTuple):
    """One direction's SINR, `signal * p / (coupling @ p + 1)`, under `limits @ p <= 1`."""

    signal: np.ndarray
    coupling: np.ndarray
    limits: np.ndarray

    def sinr(self, power_mw: np.ndarray) -> np.ndarray:
        return self.signal * power_mw / (self.coupling @ power_mw + 1)


def correlation(system: System, network: Any, nodes: int = 12) -> np.ndarray:
    """`[ue, ap, n, n]` correlation over the noise, by Gauss-Hermite quadrature."""
    gain = 10 ** ((np.asarray(network.gain_db, float) - system.noise_dbm) / 10)
    if network.ap_xy_m is None:
        return gain[..., None, None] * np.eye(system.antennas, dtype=complex)
    offset = np.asarray(network.ue_xy_m, float)[:, None] - np.asarray(network.ap_xy_m, float)
    if system.wrap_around:
        offset = (offset + system.area_m / 2) % system.area_m - system.area_m / 2
    azimuth = np.arctan2(offset[..., 1], offset[..., 0])
    elevation = np.arcsin(system.height_m / np.sqrt((offset**2).sum(-1) + system.height_m**2))
    node, weight = np.polynomial.hermite_e.hermegauss(nodes)
    weight = weight / weight.sum()
    sine = np.sin(azimuth[..., None] + np.radians(system.azimuth_spread_deg) * node)
    cosine = np.cos(elevation[..., None] + np.radians(system.elevation_spread_deg) * node)
    step = np.exp(2j * np.pi * system.antenna_spacing * sine[..., None] * cosine[..., None, :])
    row = np.stack([step**lag @ weight @ weight for lag in range(system.antennas)], axis=-1)
    lag = np.arange(system.antennas) - np.arange(system.antennas)[:, None]
    toeplitz = np.where(lag >= 0, row[..., abs(lag)], row[..., abs(lag)].conj())
    return gain[..., None, None] * toeplitz


def greedy_pilots(gain_db: np.ndarray, num_pilots: int) -> np.ndarray:
    """Each later UE takes the pilot with the least gain so far at its best AP."""
    gain = 10 ** (np.asarray(gain_db, float) / 10)
    pilot = np.arange(len(gain))
    for ue in range(num_pilots, len(gain)):
        pilot[ue] = np.bincount(pilot[:ue], gain[:ue, gain[ue].argmax()]).argmin()
    return pilot


def _estimates(
    rng: np.random.Generator, system: System, correlation: np.ndarray, pilot: np.ndarray, draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """`[draw, ap, n, ue]` MMSE estimates, and their `[ue, ap, n, n]` error covariances."""
    num_ues, num_aps, size, _ = correlation.shape
    pilot = np.arange(num_ues) if system.pilots == "ideal" else np.asarray(pilot)
    energy = system.pilot_symbols * system.pilot_mw
    received = np.stack(
        [energy * correlation[pilot == t].sum(0) + np.eye(size) for t in range(pilot.max() + 1)]
    )
    white = rng.standard_normal((len(received), num_aps, size, 2 * draws)).view(complex) / 2**0.5
    signal = np.linalg.cholesky(received) @ white
    filters = correlation @ np.linalg.inv(received)[pilot]
    estimates = energy**0.5 * filters @ signal[pilot]
    error = correlation - energy * filters @ correlation
    return np.ascontiguousarray(estimates.transpose(3, 1, 2, 0)), error


def combiner(
    system: System, estimates: np.ndarray, error: np.ndarray, power_mw: np.ndarray, ues: Any
) -> np.ndarray:
    """`[draw, antenna, len(ues)]` combiners from `[draw, antenna, ue]` estimates."""
    if system.combiner == "mr":
        return estimates[..., ues]
    gram = (estimates * power_mw) @ estimates.conj().swapaxes(1, 2)
    size = system.antennas
    blocks = np.tensordot(power_mw * (system.combiner != "partial_rzf"), error, 1) + np.eye(size)
    for ap, block in enumerate(blocks):
        gram[:, ap * size : (ap + 1) * size, ap * size : (ap + 1) * size] += block
    return np.linalg.solve(gram, estimates[..., ues])


def problems(
    rng: np.random.Generator,
    system: System,
    correlation: np.ndarray,
    serves: np.ndarray,
    pilot: np.ndarray,
    design_mw: np.ndarray,
    draws: int,
) -> tuple[Problem, Problem]:
    """The uplink's and the downlink's power control problems."""
    estimates, error = _estimates(rng, system, correlation, pilot, draws)
    num_ues, num_aps = serves.shape
    signal, coupling = np.zeros((2, num_ues)), np.zeros((2, num_ues, num_ues))
    share = np.zeros((num_aps, num_ues))
    masked = None
    if system.combiner == "masked_mmse":
        whole = estimates.reshape(draws, -1, num_ues)
        masked = combiner(system, whole, error, design_mw, slice(None)).reshape(estimates.shape)
    for ue, aps in enumerate(serves):
        near, errors = estimates[:, aps].reshape(draws, -1, num_ues), error[:, aps]
        counted = serves[:, aps].any(1) if str(system.combiner).startswith("partial") else 1
        if masked is None:
            vector = combiner(system, near, errors, design_mw * counted, [ue])[..., 0]
        else:
            vector = masked[..., ue][:, aps].reshape(draws, -1)
        signal[:, ue], coupling[:, ue], share[aps, ue] = _expectations(vector, near, errors, ue)
        if system.precoder == "per_draw":
            unit = vector / np.linalg.norm(vector, axis=1, keepdims=True)
            signal[1, ue], coupling[1, ue], share[aps, ue] = _expectations(unit, near, errors, ue)
    return (
        Problem(signal[0], coupling[0], np.eye(num_ues) / system.uplink_max_mw),
        Problem(signal[1], coupling[1].T, share / system.ap_max_mw),
    )


def _expectations(
    combiner: np.ndarray, estimates: np.ndarray, error: np.ndarray, ue: int
) -> tuple[float, np.ndarray, np.ndarray]:
    combiner = combiner / np.sqrt((abs(combiner) ** 2).sum(1).mean())
    gains = (combiner.conj()[:, None] @ estimates)[:, 0]
    at_ap = combiner.reshape(len(combiner), error.shape[1], -1).transpose(1, 2, 0)
    outer = at_ap @ at_ap.conj().swapaxes(1, 2) / len(combiner)
    power = (abs(gains) ** 2).mean(0) + np.einsum("lmn,ilnm->i", outer, error).real
    signal = abs(gains[:, ue].mean()) ** 2
    power[ue] -= signal
    return signal, power, np.einsum("lmm->l", outer).real


def max_min(problem: Problem) -> tuple[np.ndarray, float]:
    """Max-min powers and their SINR, from the largest Perron root over the limits."""
    floor = 1 / problem.signal
    interference = floor[:, None] * problem.coupling
    matrices = interference + floor[None, :, None] * problem.limits[:, None, :]
    root = np.linalg.eigvals(matrices).real.max()
    return np.linalg.solve(root * np.eye(len(floor)) - interference, floor), 1 / root


def local_moments(
    rng: np.random.Generator,
    system: System,
    correlation: np.ndarray,
    serves: np.ndarray,
    pilot: np.ndarray,
    draws: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of `v_kl^H h_il` as `[ue, other, ap]`, for local MMSE combiners of unit
    mean power that are designed for full power."""
    estimates, error = _estimates(rng, system, correlation, pilot, draws)
    num_ues, num_aps = serves.shape
    mean = np.zeros((num_ues, num_ues, num_aps), complex)
    variance, power_mw = np.zeros(mean.shape), np.full(num_ues, system.uplink_max_mw)
    for ap, ues in enumerate(serves.T):
        combiners = combiner(system, estimates[:, ap], error[:, [ap]], power_mw, ues)
        combiners = combiners / np.sqrt((abs(combiners) ** 2).sum(1).mean(0))
        gains = combiners.conj().swapaxes(1, 2) @ estimates[:, ap]
        by_ue = combiners.transpose(2, 1, 0)
        outer = by_ue @ by_ue.conj().swapaxes(1, 2) / draws
        # The mean is known to be zero for a UE on another pilot.
        mean[ues, :, ap] = gains.mean(0) * (pilot[ues, None] == pilot)
        unknown = np.einsum("kmn,inm->ki", outer, error[:, ap]).real
        variance[ues, :, ap] = (abs(gains - mean[ues, :, ap]) ** 2).mean(0) + unknown
    return mean, variance


def distributed_problems(
    system: System,
    moments: tuple[np.ndarray, np.ndarray],
    serves: np.ndarray,
    uplink_mw: np.ndarray,
    share: np.ndarray,
) -> tuple[Problem, Problem]:
    """Both problems, with LSFD weights made for `uplink_mw` and the downlink split by `share`."""
    (mean, variance), num_ues = moments, len(serves)
    weights = np.zeros(serves.shape, complex)
    for ue, aps in enumerate(serves):
        counted = serves[:, aps].any(1) if system.lsfd == "near_optimal" else 1
        gains, power_mw = mean[ue][:, aps], uplink_mw * counted
        matrix = (gains.T * power_mw) @ gains.conj() + np.diag(1 + power_mw @ variance[ue][:, aps])
        weights[ue, aps] = np.linalg.solve(matrix, gains[ue])

    def weighted(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        coherent = abs(mean @ weights.conj()[..., None])[..., 0] ** 2
        spread = (variance @ abs(weights[..., None]) ** 2)[..., 0]
        return np.diag(coherent), spread + coherent * (1 - np.eye(num_ues))

    up, down = weighted(weights / np.linalg.norm(weights, axis=1)[:, None]), weighted(share**0.5)
    return (
        Problem(*up, np.eye(num_ues) / system.uplink_max_mw),
        Problem(down[0], down[1].T, share.T / system.ap_max_mw),
    )
