"""`joint` and `edge` against the best possible downlink, when the channels are known.

The optimum comes from uplink-downlink duality in NumPy float64, with none of cf-jax's code.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

import cf_jax as cf
from benchmarks.measure import save
from cf_jax.console import print_table

NUM_UES, NUM_APS = 9, 32
_POLICIES = "all-aps", "joint", "edge"
# The side of the square, and the factor by which an AP's budget may be above or below the System's.
_CASES = {"250 m": (250, 1), "500 m": (500, 1), "1 km": (1000, 1), "500 m, unequal APs": (500, 4)}


def known_network(
    seed: int, system: cf.System, num_ues: int, num_aps: int, spread: float = 1
) -> tuple[cf.Network, np.ndarray]:
    """One realisation of Rayleigh fading as a network that never fades, and its channels
    `[ue, ap]` over the root of the noise. The APs have one antenna."""
    rng = np.random.default_rng(seed)
    mean_db = np.asarray(cf.random_network(jax.random.key(seed), system, num_ues, num_aps).gain_db)
    fade = rng.standard_normal((num_ues, 2 * num_aps)).view(complex) / 2**0.5
    network = cf.make_network(
        system,
        gain_db=mean_db + 20 * np.log10(abs(fade)),
        line_of_sight=(fade / abs(fade))[..., None],
        ap_max_mw=system.ap_max_mw * spread ** rng.uniform(-1, 1, num_aps),
    )
    return network, fade * 10 ** ((mean_db - system.noise_dbm) / 20)


def best_sinr(h: np.ndarray, budget_mw: np.ndarray, gap: float = 1e-3) -> tuple[float, float]:
    """Bounds from below and above, within `gap`, on the best worst SINR of any linear precoder.

    The lower is that of a precoder that keeps every budget. For the upper, take any noise at the
    APs and any uplink powers that sum to `noise @ budget_mw`: no downlink gives all UEs more than
    the greatest SINR of that uplink with MMSE combiners.
    """
    noise, power = np.ones(h.shape[1]), np.ones(len(h))
    lower, upper = 0.0, np.inf
    for _ in range(20_000):
        power *= noise @ budget_mw / power.sum()
        v = np.linalg.solve((h.T * power) @ h.conj() + np.diag(noise), h.T).T
        v /= np.linalg.norm(v, axis=1, keepdims=True)
        gain, share = abs(v.conj() @ h.T) ** 2, abs(v) ** 2
        signal, cross = np.diag(gain), gain - np.diag(np.diag(gain))
        uplink = signal * power / (cross @ power + share @ noise)
        upper = min(upper, uplink.max())
        # The downlink powers that give the same SINRs, and then those that keep every budget.
        sent = np.linalg.solve(np.diag(signal / uplink) - cross.T, np.ones(len(h)))
        load = sent @ share / budget_mw
        lower = max(lower, (signal * sent / (cross.T @ sent + load.max())).min())
        if lower > (1 - gap) * upper:
            return lower, upper
        power, noise = power / uplink, noise * load**0.5
        noise = np.maximum(noise / noise.mean(), 1e-9)
    raise RuntimeError(f"the optimum is only known to lie between {lower} and {upper}")


def shares_of_optimum(
    system: cf.System, names: Sequence[str], network: cf.Network, h: np.ndarray
) -> list[float]:
    """Each policy's worst downlink SE over the bound from above."""
    prelog = system.downlink_symbols / system.coherence_symbols
    best = prelog * np.log2(1 + best_sinr(h, np.asarray(network.ap_max_mw, float))[1])
    decide, score = jax.random.split(jax.random.key(0))
    chosen = (cf.load_policy(name, system, draws=32)(decide, network) for name in names)
    return [
        float(cf.evaluate(score, system, network, x, 16).downlink_se.min()) / best for x in chosen
    ]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.precoders", description=__doc__)
    parser.add_argument("--networks", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="FOLDER")
    args = parser.parse_args(argv)
    if args.networks < 1:
        parser.error("--networks must be 1 or more")
    table, report = [], {}
    for name, (area_m, spread) in _CASES.items():
        system = cf.System(antennas=1, ap_layout="random", area_m=area_m)
        cases = (known_network(x, system, NUM_UES, NUM_APS, spread) for x in range(args.networks))
        shares = np.array([shares_of_optimum(system, _POLICIES, *case) for case in cases]).T
        table.append([name, *(f"{x.mean():.4f} ({x.min():.4f})" for x in shares)])
        report[name] = dict(zip(_POLICIES, shares.tolist(), strict=True))
    print("Worst downlink SE over the optimum: the mean, and the least of any network")
    print_table(["Square", *_POLICIES], table, 1)
    save(args.out, "precoders", report)


if __name__ == "__main__":
    main()
