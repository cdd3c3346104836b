"""Networks and their results, with the user's own names."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.files.formats.columns import Columns
from cf_jax.files.origin import Origin
from cf_jax.phy.allocation import Allocation, Result
from cf_jax.system import System

# The variable that holds each stored format's version, and the newest. Every older one opens.
RESULTS_FORMAT, DATA_SET_FORMAT = "cf_jax_format", "cf_jax_data_format"
TRACK_FORMAT, PLAN_FORMAT = "cf_jax_track_format", "cf_jax_plan_format"
VERSIONS = {RESULTS_FORMAT: 3, DATA_SET_FORMAT: 2, TRACK_FORMAT: 2, PLAN_FORMAT: 1}


def check_version(path: object, name: str, version: object) -> None:
    if version not in range(1, VERSIONS[name] + 1):
        raise InputError(
            f"{path} is in format {version}, and this cf-jax reads up to {VERSIONS[name]}; "
            "upgrade it"
        )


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
    `read_as` says in words what the files held, such as `losses in dB, positions in ft`.
    `origin` turns positions back into the files' degrees. `ap_columns` and `ue_columns` hold the
    other columns of the tables of positions.
    """

    network: Network
    ue: tuple[str, ...]
    ap: tuple[str, ...]
    positions_only: bool = False
    read_as: str = field(default="", compare=False)
    origin: Origin = field(default=Origin(), compare=False, repr=False)
    ap_columns: Columns | None = field(default=None, compare=False, repr=False)
    ue_columns: Columns | None = field(default=None, compare=False, repr=False)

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
class Track:
    """A `Setup` whose `network` has a leading axis of steps, with the time of each.

    `ue_columns` has the rows of the file, and not one for each UE.
    """

    network: Network
    ue: tuple[str, ...]
    ap: tuple[str, ...]
    time_s: np.ndarray
    positions_only: bool = False
    read_as: str = field(default="", compare=False)
    origin: Origin = field(default=Origin(), compare=False, repr=False)
    ap_columns: Columns | None = field(default=None, compare=False, repr=False)
    ue_columns: Columns | None = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "ue", tuple(map(str, self.ue)))
        object.__setattr__(self, "ap", tuple(map(str, self.ap)))
        object.__setattr__(self, "time_s", np.asarray(self.time_s, float))
        if self.network.gain_db.shape != (*self.time_s.shape, len(self.ue), len(self.ap)):
            raise InputError(
                f"{self.time_s.size} times, {len(self.ue)} UE names and {len(self.ap)} AP names do "
                f"not fit gains of shape {self.network.gain_db.shape}"
            )

    @classmethod
    def unnamed(cls, network: Network, step_s: float = 1.0) -> Self:
        """`network` with the names `ue0`, ... and `ap0`, ..., from time 0."""
        steps, (num_ues, num_aps) = len(network.gain_db), network.gain_db.shape[-2:]
        names = default_names("ue", num_ues), default_names("ap", num_aps)
        return cls(network, *names, step_s * np.arange(steps))


@dataclass(frozen=True)
class Survey:
    """Gains at known points, as `read_survey` finds them and `fit_site` takes them.

    Attributes:
        ap_xy_m: `[ap, 2]`, in local metres.
        xy_m: `[point, 2]`.
        gain_db: `[point, ap]`. NaN was not measured, and `-inf` is no path.
        ap: The APs' names.
        origin: Where the local metres lie in the files' own coordinates.
        read_as: What the files held, in words.
        ap_columns: The other columns of the table of APs.
    """

    ap_xy_m: np.ndarray
    xy_m: np.ndarray
    gain_db: np.ndarray
    ap: tuple[str, ...]
    origin: Origin
    read_as: str
    ap_columns: Columns | None = None


@dataclass(frozen=True)
class Outcome:
    """A setup, what a policy decided for it, and what `evaluate` made of that."""

    setup: Setup
    allocation: Allocation
    result: Result

    def to_dict(self, bandwidth_hz: float | None = None) -> dict[str, Any]:
        """Names, clusters, pilots, powers as radiated and SE, ready for JSON.

        With `bandwidth_hz` it has the rates in Mb/s too.
        """
        names = {"ue": list(self.setup.ue), "ap": list(self.setup.ap)}
        arrays = reported(self.setup.network.gain_db.shape, self.allocation, self.result)
        arrays |= rates(arrays, bandwidth_hz)
        return names | {name: plain(array) for name, array in arrays.items()}


@dataclass(frozen=True)
class SavedResults:
    """What `write_results` was given, as `read_results` finds it."""

    system: System
    outcomes: list[Outcome]
    settings: dict[str, Any]


@dataclass(frozen=True)
class SavedTrack:
    """What `write_track_results` was given, as `read_track_results` finds it."""

    system: System
    track: Track
    allocation: Allocation
    result: Result
    settings: dict[str, Any]


def reported(
    shape: tuple[int, ...], allocation: Allocation, result: Result
) -> dict[str, np.ndarray]:
    """The arrays that every format reports, for gains of this `shape`."""
    decided = {
        "serves": np.asarray(allocation.serves, bool).astype(np.uint8),
        "pilot": allocation.pilot,
        "uplink_mw": allocation.uplink_mw,
        "downlink_mw": result.downlink_mw,
    }
    optional = {"downlink_share": allocation.downlink_share, "pilot_mw": allocation.pilot_mw}
    return checked(shape, decided | vars(result) | optional)


def rates(arrays: dict[str, np.ndarray], bandwidth_hz: float | None) -> dict[str, np.ndarray]:
    """Each `_se` of `arrays` as `_mbps`."""
    names = [name for name in arrays if name.endswith("_se") and bandwidth_hz is not None]
    return {f"{name[:-3]}_mbps": arrays[name] * ((bandwidth_hz or 0) / 1e6) for name in names}


def checked(shape: tuple[int, ...], values: dict[str, Any]) -> dict[str, np.ndarray]:
    """Those of `values` that are not `None`, checked to be finite and to fit gains of `shape`."""
    per_ap = (*shape[:-2], shape[-1])
    shapes = {"serves": shape, "downlink_share": shape}
    shapes |= {"ap_power_mw": per_ap, "downlink_design_noise": per_ap}
    arrays = {name: np.asarray(value) for name, value in values.items() if value is not None}
    for name, array in arrays.items():
        if array.shape != (fit := shapes.get(name, shape[:-1])):
            raise InputError(f"{name} must have shape {fit} for these gains; got {array.shape}")
        if (bad := np.argwhere(~np.isfinite(array))).size:
            raise InputError(f"{name}{bad[0].tolist()} is not a finite number")
    return arrays
