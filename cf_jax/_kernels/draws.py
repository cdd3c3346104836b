"""Stratified draws of the channel estimates. The errors need none."""

from collections.abc import Callable

from jaxtyping import Array, Complex, PRNGKeyArray

from cf_jax._kernels.csi import CsiStatistics
from cf_jax.numerics.linalg import apart, materialised
from cf_jax.numerics.sampling import Schedule, normal_chunk, orders
from cf_jax.phy.pilots import pilots_in_use
from cf_jax.system import System

Estimates = Complex[Array, "draw ue n ap"]


def estimates_drawer(
    key: PRNGKeyArray, system: System, csi: CsiStatistics, plan: Schedule
) -> Callable[[Array, Array], Estimates]:
    """A function from a replicate's and a chunk's number to that chunk's stratified draws."""
    size, _, num_ues, num_aps = csi.estimate_root.shape
    pilot, count = pilots_in_use(csi.pilot, system.pilot_symbols)
    if system.pilots == "ideal":
        count = num_ues
    visits = orders(plan.size, (count, size, num_aps))

    def draw(replicate: Array, chunk: Array) -> Estimates:
        signals = white = materialised(normal_chunk(key, plan, visits, replicate, chunk))
        if system.pilots == "shared":
            signals = apart(lambda: white.at[:, pilot].get(mode="clip"))
        return apart(lambda: _with_mean(csi.mean, apply(csi.estimate_root, signals)))

    return draw


def apply(matrices: Complex[Array, "m n ue ap"], vectors: Estimates) -> Estimates:
    """Each link's matrix times its vector, in every draw. A UE axis of one serves all UEs."""
    return (matrices.transpose(2, 0, 1, 3)[None] * vectors[:, :, None]).sum(3)


def _with_mean(mean: Complex[Array, "n ue ap"] | None, scattered: Estimates) -> Estimates:
    return scattered if mean is None else scattered + mean.swapaxes(0, 1)[None]
