"""Outcomes as the arrays of `results.npz` and `results.mat`, and back."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.files.records import Outcome, Setup, reported
from cf_jax.files.version import VERSION, VERSION_VARIABLE
from cf_jax.link.allocation import Allocation, Result
from cf_jax.system import System


def stacked(system: System, outcomes: Sequence[Outcome]) -> dict[str, np.ndarray]:
    """Every array of the outcomes, with setups along the first axis."""
    if not outcomes:
        raise InputError("there are no outcomes to write")
    designed = any(outcome.allocation.design_mw is not None for outcome in outcomes)
    each = [_arrays(system, outcome, designed) for outcome in outcomes]
    first = outcomes[0].setup
    for index, (outcome, arrays) in enumerate(zip(outcomes, each, strict=True)):
        same_names = (outcome.setup.ue, outcome.setup.ap) == (first.ue, first.ap)
        if not same_names or arrays.keys() != each[0].keys():
            raise InputError(
                "setups written together need the same UEs and APs, and positions in all or none; "
                f"setup {index} differs from setup 0"
            )
    return {name: np.stack([arrays[name] for arrays in each]) for name in each[0]}


def _arrays(system: System, outcome: Outcome, designed: bool) -> dict[str, np.ndarray]:
    network, allocation = outcome.setup.network, outcome.allocation
    design_mw = allocation.design_mw
    if designed and design_mw is None:
        design_mw = np.full(len(outcome.setup.ue), system.uplink_max_mw, np.float32)
    others = {
        "gain_db": network.gain_db,
        "ap_xy_m": network.ap_xy_m,
        "ue_xy_m": network.ue_xy_m,
        "requested_downlink_mw": allocation.downlink_mw,
        "design_mw": design_mw,
        "positions_only": np.uint8(outcome.setup.positions_only),
    }
    return reported(outcome) | {name: np.asarray(a) for name, a in others.items() if a is not None}


def npz_variables(arrays: Mapping[str, np.ndarray], setup: Setup) -> dict[str, Any]:
    """The keywords of `make_network` and the keys of `Outcome.to_dict`."""
    several = len(arrays["gain_db"]) > 1
    shaped = {name: array if several else array[0] for name, array in arrays.items()}
    return shaped | {"ue": np.array(setup.ue), "ap": np.array(setup.ap), VERSION_VARIABLE: VERSION}


def mat_variables(arrays: Mapping[str, np.ndarray], setup: Setup, system: System) -> dict[str, Any]:
    """As the textbook's code has them: L x K, setups last, pilots from 1, positions complex."""
    rest = {name: array.astype(float) for name, array in arrays.items()}
    renamed = {
        "gainOverNoisedB": rest.pop("gain_db") - system.noise_dbm,
        "D": rest.pop("serves"),
        "pilotIndex": rest.pop("pilot") + 1,
    }
    if "ap_xy_m" in rest:
        renamed["APpositions"] = rest.pop("ap_xy_m") @ [1, 1j]
        renamed["UEpositions"] = rest.pop("ue_xy_m") @ [1, 1j]
    several = len(arrays["gain_db"]) > 1
    shaped = {name: (a if several else a[0]).T for name, a in (renamed | rest).items()}
    return shaped | {
        "K": float(len(setup.ue)),
        "L": float(len(setup.ap)),
        "N": float(system.antennas),
        "tau_p": float(system.pilot_symbols),
        "noiseVariancedBm": system.noise_dbm,
        "UEnames": np.array(setup.ue, object),
        "APnames": np.array(setup.ap, object),
        VERSION_VARIABLE: float(VERSION),
    }


def outcomes_from(stored: Mapping[str, np.ndarray]) -> list[Outcome]:
    """The inverse of `npz_variables`."""
    ue, ap = tuple(stored["ue"].tolist()), tuple(stored["ap"].tolist())
    several = stored["gain_db"].ndim == 3

    def outcome(index: int) -> Outcome:
        def get(name: str) -> Any:
            if name not in stored:
                return None
            return jax.device_put(stored[name][index] if several else stored[name])

        serves = jax.device_put(np.asarray(get("serves"), bool))
        powers = get("uplink_mw"), get("requested_downlink_mw"), get("design_mw")
        network = Network(get("ap_xy_m"), get("ue_xy_m"), get("gain_db"))
        return Outcome(
            Setup(network, ue, ap, positions_only=bool(get("positions_only"))),
            Allocation(serves, get("pilot"), *powers),
            Result(get("uplink_se"), get("downlink_se"), get("downlink_mw"), get("ap_power_mw")),
        )

    return [outcome(index) for index in range(len(stored["gain_db"]) if several else 1)]
