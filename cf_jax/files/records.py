"""Networks and their results, with the user's own names."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.link.allocation import Allocation, Result
from cf_jax.system import System


def default_names(kind: str, count: int) -> tuple[str, ...]:
    return tuple(f"{kind}{index}" for index in range(count))


def plain(array: Any) -> Any:
    """Nested lists of Python numbers. A float32 0.1 becomes 0.1, not 0.10000000149."""
    array = np.asarray(array)
    return (array.astype(str).astype(float) if array.dtype.kind == "f" else array).tolist()


@dataclass(frozen=True)
class Setup:
    """A network with a name for each UE and AP.

    `positions_only` says that no gains were given, so the network's are mere path gains.
    """

    network: Network
    ue: tuple[str, ...]
    ap: tuple[str, ...]
    positions_only: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "ue", tuple(map(str, self.ue)))
        object.__setattr__(self, "ap", tuple(map(str, self.ap)))
        if self.network.gain_db.shape != (len(self.ue), len(self.ap)):
            raise InputError(
                f"{len(self.ue)} UE names and {len(self.ap)} AP names do not fit "
                f"gains of shape {self.network.gain_db.shape}"
            )

    @classmethod
    def unnamed(cls, network: Network) -> Self:
        """`network` with the names `ue0`, `ue1`, ... and `ap0`, `ap1`, ..."""
        num_ues, num_aps = network.gain_db.shape[-2:]
        return cls(network, default_names("ue", num_ues), default_names("ap", num_aps))


@dataclass(frozen=True)
class Outcome:
    """A setup, what a policy decided for it, and what `evaluate` made of that."""

    setup: Setup
    allocation: Allocation
    result: Result

    def to_dict(self) -> dict[str, Any]:
        """Names, clusters, pilots, powers as radiated and SE, ready for JSON."""
        names = {"ue": list(self.setup.ue), "ap": list(self.setup.ap)}
        return names | {name: plain(array) for name, array in reported(self).items()}


@dataclass(frozen=True)
class SavedResults:
    """What `write_results` was given, as `read_results` finds it."""

    system: System
    outcomes: list[Outcome]
    settings: dict[str, Any]


def reported(outcome: Outcome) -> dict[str, np.ndarray]:
    """The arrays that every format reports, checked to be finite and to fit the setup."""
    allocation, result = outcome.allocation, outcome.result
    arrays = {
        "serves": np.asarray(allocation.serves, bool).astype(np.uint8),
        "pilot": np.asarray(allocation.pilot),
        "uplink_mw": np.asarray(allocation.uplink_mw),
        "downlink_mw": np.asarray(result.downlink_mw),
        "uplink_se": np.asarray(result.uplink_se),
        "downlink_se": np.asarray(result.downlink_se),
        "ap_power_mw": np.asarray(result.ap_power_mw),
    }
    num_ues, num_aps = outcome.setup.network.gain_db.shape
    for name, array in arrays.items():
        shape = {"serves": (num_ues, num_aps), "ap_power_mw": (num_aps,)}.get(name, (num_ues,))
        if array.shape != shape:
            raise InputError(f"{name} must have shape {shape} for this setup; got {array.shape}")
        if not np.isfinite(array).all():
            raise InputError(f"{name}[{np.argmin(np.isfinite(array))}] is not a finite number")
    return arrays
