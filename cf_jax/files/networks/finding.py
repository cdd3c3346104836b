"""Which variables of a workspace hold the network, by the names that published code gives them."""

import dataclasses
import re

from cf_jax.errors import InputError
from cf_jax.files.formats.nested import INDEX, flattened
from cf_jax.files.formats.source import notice
from cf_jax.files.formats.variables import NOT_PLAIN, Variable, Workspace
from cf_jax.files.networks.arrays import CELL_CENTRES

# In order of preference. The sign of `pathlossdB` differs from one author to the next.
GAIN_UNITS = {
    "gain_db": "db",
    "gainOverNoisedB": "db-over-noise",
    "gainOverNoise": "linear-over-noise",
    "pathlossdB": None,
}
_AP_POSITIONS = ("ap_xy_m", "APpositions", "posAPs")
_UE_POSITIONS = ("ue_xy_m", "UEpositions", "posUEs")
# Other programs' names, which are taken only where they fit.
_AP_MAYBE, _UE_MAYBE = (
    tuple(
        f"{who}_{what}"
        for who in whose
        for what in ("pos", "position", "positions", "locations", "loc", "xy", "xyz")
    )
    for whose in (("ap", "bs", "tx"), ("ue", "user", "rx"))
)
_UE_MAYBE += CELL_CENTRES
NAMES = {"ue": ("ue", "UEnames"), "ap": ("ap", "APnames")}
# The other fields of `Network`, with their axes.
OTHERS = {"correlation": "KLNN", "line_of_sight": "KLN", "rician_factor": "KL"}
OTHERS |= {"ap_height_m": "L", "ue_height_m": "K", "ap_azimuth_deg": "L"}
OTHERS |= {"ap_max_mw": "L", "ue_max_mw": "K", "ap_antennas": "L", "ue_doppler": "K"}
_NOT_GAINS = ("D", "serves", "pilotIndex", *OTHERS, *_AP_POSITIONS, *_UE_POSITIONS)
_NOT_GAINS += (*_AP_MAYBE, *_UE_MAYBE)


def around_gains(space: Workspace, gain_variable: str | None, named: list[str | None]) -> Workspace:
    """`space` with its structs opened, as seen from the one that holds the gains."""
    names = (
        tuple(GAIN_UNITS) if gain_variable in (None, "none") else (INDEX.sub("", gain_variable),)
    )
    labels = (*NAMES["ue"], *NAMES["ap"])
    parts = names, _AP_POSITIONS, _UE_POSITIONS
    picked = INDEX.search(gain_variable or "")
    if not (picked or any(named)) and all(
        any(found.numeric for found in space.find(*part)) for part in parts
    ):
        # Structs can be large, so they stay shut when nothing is missing but the names.
        kept = [v for v in space.variables if v.inside is None or v.is_called(*labels)]
        return flattened(dataclasses.replace(space, variables=kept), labels, "", ())
    places = *_AP_POSITIONS, *_UE_POSITIONS, *filter(None, named)
    space = flattened(space, (*names, *places, *labels), gain_variable or "", places)
    space = dataclasses.replace(space, variables=[v for v in space.variables if not _is_setting(v)])
    if not (found := space.find(*names)):
        return space
    _check_one_struct(space, found, "Name the gains with --gain-variable")
    home, known = found[0].struct, [v for v in space.variables if v.is_called(*GAIN_UNITS)]
    if gain_variable is None and (other := next((v for v in known if v.struct != home), None)):
        notice(f"{space.path}: left out {other.name}; --gain-variable picks it")
    # Positions beside other gains belong to another network.
    rivals = {v.struct for v in known if v.struct != home[: len(v.struct)]}
    kept = [v for v in space.variables if not any(v.struct[: len(r)] == r for r in rivals)]
    return dataclasses.replace(space, variables=kept, home=home)


def _is_setting(variable: Variable) -> bool:
    """Whether it is one number that only sounds like gains, such as `antenna.gain_dB`."""
    return bool(variable.struct) and variable.is_scalar and variable.is_called(*GAIN_UNITS)


def _check_one_struct(space: Workspace, found: list[Variable], advice: str) -> None:
    if other := next((v for v in found if v.struct != found[0].struct), None):
        raise InputError(f"{space.path} has both {found[0].name} and {other.name}. {advice}")


def find_positions(space: Workspace, named: list[str | None]) -> tuple[list[Variable], bool]:
    """The positions of the APs and of the UEs, as far as there are any, and whether their names
    leave no doubt."""
    places, sure = [], True
    for name, known, maybe in zip(
        named, (_AP_POSITIONS, _UE_POSITIONS), (_AP_MAYBE, _UE_MAYBE), strict=True
    ):
        found = space.find(*([name] if name else known))
        if name and not found:
            raise InputError(f"{space.path} has no variable {name!r}, only {space}")
        _check_one_struct(space, found, "Save a file with only one of them")
        if not found and (found := [v for v in space.find(*maybe) if v.numeric]):
            sure = False
        places += found[:1]
    return places, sure


def maybe_positions(space: Workspace, gains: Variable | None) -> list[Variable]:
    """The arrays whose names hint at positions."""
    arrays = (v for v in space.variables if v.numeric and not v.is_scalar and v is not gains)
    hint = r"(?i)(pos|positions?|(?<!al)loc(s|ations?)?|coord[a-z]*|xyz?)(_[a-z]{1,2})?$"
    return [variable for variable in arrays if re.search(hint, variable.field)]


def find_gains(
    space: Workspace, name: str | None, places: list[Variable], sure: bool
) -> Variable | None:
    """The gains: those that the user names, those with a known name, or the only matrix."""
    has_positions = len(places) == 2
    if name == "none":
        if not has_positions:
            raise InputError(f"{space.path} has no positions of both APs and UEs, only {space}")
        return None
    if name is not None:
        if not (named := space.find(INDEX.sub("", name))):
            raise InputError(f"{space.path} has no variable {name!r}, only {space}")
        return named[0]
    if len(known := space.find(*GAIN_UNITS)) > 1:
        # Scripts make room for results that they never fill in.
        chosen = next((found for found in known if found.numbers().any()), known[0])
        notice(f"{space.path}: took the gains from {chosen.name}; --gain-variable picks another")
        return chosen
    matrices = [matrix for matrix in other_matrices(space) if matrix not in places]
    # Sionna's maps of power and SINR follow from that of the gains.
    known = known or [matrix for matrix in matrices if matrix.name == "path_gain"]
    if known or (has_positions and (sure or not matrices)):
        return next(iter(known), None)
    matrices = [matrix for matrix in matrices if not matrix.struct] or matrices
    if len(matrices) != 1:
        if not matrices and (odd := [v for v in space.variables if v.fault not in ("", NOT_PLAIN)]):
            odd[0].check_numeric()  # It may be the gains, so its own fault says more.
        raise InputError(
            f"{space.path} has no {', '.join(GAIN_UNITS)} or positions of both APs and UEs, "
            f"only {space}. Name the gains with --gain-variable"
        )
    notice(f"{space.path}: took the gains from {matrices[0].name}, its only matrix")
    return matrices[0]


def other_matrices(space: Workspace) -> list[Variable]:
    """The arrays that could be gains, to judge by their shape alone."""
    others = (v for v in space.variables if v.numeric and not v.is_called(*_NOT_GAINS))
    return [v for v in others if sum(size > 1 for size in v.shape) in (2, 3)]
