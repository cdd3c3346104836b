"""Applying a `System`'s path-loss model, built in or the user's own, and checking its output."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cf_jax.channel import path_loss
from cf_jax.errors import InputError
from cf_jax.numerics.tracing import is_traced
from cf_jax.parts import refuse_nan
from cf_jax.system import System, part_name

_SIGN = "A path-loss model returns gain in dB (about -100), not loss and not a linear gain"
_PROBE_M = np.array([[3.0, 10, 30], [100, 300, 1000]])


def traits_of(system: System) -> path_loss.Traits:
    """The range, states and shadowing that go with the model. A user's has `log_distance`'s."""
    name = system.path_loss if isinstance(system.path_loss, str) else ""
    return path_loss.TRAITS.get(name, path_loss.Traits())


def mean_gain_db(
    system: System, distance_m: Any, ap_height_m: Any, ue_height_m: Any, **changes: Any
) -> Any:
    """The model at `[ue, ap]` distances, with any of its keywords changed from the `System`'s."""
    if isinstance(system.path_loss, str):
        law = getattr(path_loss, system.path_loss)
        known = vars(system) | {"ap_height_m": ap_height_m, "ue_height_m": ue_height_m} | changes
        keywords = inspect.signature(law).parameters.keys() & known.keys()
        gain_db = law(distance_m, **{name: known[name] for name in keywords})
    else:
        gain_db = _own_gain_db(system, system.path_loss, distance_m)
    if not is_traced(gain_db, distance_m):
        _refuse_amplifying(system, np.asarray(gain_db), np.asarray(distance_m))
    return gain_db


def _own_gain_db(system: System, law: Callable[..., Any], distance_m: Any) -> Any:
    gain_db = _called(law, distance_m)
    refuse_nan(system, "path_loss", gain_db)
    if not is_traced(gain_db):
        return gain_db
    # These values are hidden, but a model that is wrong at every distance can still be caught.
    with jax.ensure_compile_time_eval():
        probe_db = _called(law, np.resize(_PROBE_M, distance_m.shape))
    if not is_traced(probe_db) and probe_db.size >= _PROBE_M.size and not (probe_db < 0).any():
        refuse_nan(system, "path_loss", probe_db)
        raise InputError(f"the path_loss {part_name(law)} gives no gain below 0 dB. {_SIGN}")
    return jnp.where(gain_db >= 0, jnp.nan, gain_db)


def _called(law: Callable[..., Any], distance_m: Any) -> Any:
    who, traced = f"the path_loss {part_name(law)}", is_traced(distance_m)
    try:
        with np.errstate(all="ignore"):
            # A copy, because a model written with NumPy may write into it.
            gain_db = law(distance_m if traced else np.array(distance_m, np.float64))
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        how = "under jit, vmap or grad" if traced else "on an array of distances"
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{who} failed {how}: write it for whole arrays with jax.numpy, in place of numpy, "
            f"math and `if` ({reason})"
        ) from error
    gain_db = jnp.asarray(gain_db) if is_traced(gain_db) else np.asarray(gain_db)
    if gain_db.shape != distance_m.shape or gain_db.dtype.kind not in "fiu":
        raise InputError(
            f"{who} must return one real gain for each distance, shape {distance_m.shape}; "
            f"got {gain_db.dtype} of shape {gain_db.shape}"
        )
    return gain_db


def _refuse_amplifying(system: System, gain_db: np.ndarray, distance_m: np.ndarray) -> None:
    if not (gain_db >= 0).any():
        return
    ue, ap = np.argwhere(gain_db >= 0)[0]
    found = (
        f"the path_loss {part_name(system.path_loss)} gives {gain_db[ue, ap]:+.3g} dB between UE "
        f"{ue} and AP {ap} (counting from 0), which are {distance_m[ue, ap]:.3g} m apart"
    )
    if callable(system.path_loss) and distance_m[ue, ap] > 1:
        raise InputError(f"{found}. {_SIGN}")
    raise InputError(
        f"{found}: too close for this model. Check that the positions are in metres, and the "
        "height of the AP above the UE (height_m, or ap_height_m and ue_height_m)"
    )
