"""What each kind of model reads and promises. Nothing here imports Flax."""

from dataclasses import dataclass, replace

from cf_jax.names import ENCODERS

# The `model` of a config whose module is the user's.
OWN = "own"


@dataclass(frozen=True)
class Family:
    """The traits in which models differ.

    Attributes:
        revision: The architecture that a new run takes. Every earlier one still loads.
        reads_positions: It decides from positions, and reads no gain.
        fixed_aps: Its weights are for one L and one layout of APs.
        varied_layouts: It is trained on many layouts and spacings of APs.
        any_system: It predicts SINRs with weights from the any-system recipe.
        keeps_load_limit: It gives every UE an AP, and no AP more than tau_p UEs.
        local: Each AP decides for itself, in distributed operation.
        needs_track: It decides from the steps before.
        own: The module is the user's, so its outputs are checked.
    """

    revision: int = 1
    reads_positions: bool = False
    fixed_aps: bool = False
    varied_layouts: bool = False
    any_system: bool = False
    keeps_load_limit: bool = True
    local: bool = False
    needs_track: bool = False
    own: bool = False


FAMILIES = dict.fromkeys(ENCODERS, Family(2, reads_positions=True, fixed_aps=True)) | {
    "edge": Family(2, varied_layouts=True),
    "edge-positions": Family(reads_positions=True, varied_layouts=True),
    "edge-local": Family(varied_layouts=True, any_system=True, keeps_load_limit=False, local=True),
    "edge-temporal": Family(varied_layouts=True, any_system=True, needs_track=True),
    OWN: Family(keeps_load_limit=False, own=True),
}
_BY_RECIPE = {"published": {"keeps_load_limit": False}, "any-system": {"any_system": True}}


def family_of(model: str, recipe: str) -> Family:
    """The model's traits, with those that its recipe changes."""
    return replace(FAMILIES[model], **_BY_RECIPE.get(recipe, {}))
