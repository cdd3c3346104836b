"""A user's own module: handing it over, and checking what it returns."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from cf_jax.channel.network import Network
from cf_jax.errors import InputError
from cf_jax.models.config import Config
from cf_jax.models.family import OWN
from cf_jax.models.skeleton import Skeleton, split_module
from cf_jax.numerics.linalg import greatest
from cf_jax.numerics.tracing import is_traced
from cf_jax.phy.allocation import Allocation
from cf_jax.phy.budgets import budgets_of
from cf_jax.system import System


def module_fields(module: Any) -> dict[str, Any]:
    """The fields of a config that stand for `module`."""
    skeleton = split_module(module)[0]
    if not callable(module):
        raise InputError(f"the model {skeleton.name} has no __call__(self, system, network)")
    if not any(leaf.kind == "learned" for leaf in skeleton.leaves):
        raise InputError(f"the model {skeleton.name} has no nnx.Param, so nothing to learn")
    arrays = tuple((name, leaf.shape) for name, leaf in skeleton.stored.items())
    return {"model": OWN, "module": skeleton.name, "arrays": arrays, "skeleton": skeleton}


def with_module(config: Config, module: Any) -> Config:
    """A stored config, with the module that it could only name."""
    if not config.family.own:
        if module is not None:
            raise InputError(f"these weights are for the built-in {config.model}: leave out model=")
        return config
    if module is None:
        raise InputError(
            f"these weights are for the user's own module {config.module}, and code is not stored: "
            "hand it back from Python, as in "
            f"load_policy(folder, system, model={config.module}(...))"
        )
    given = module_fields(module)
    if given["module"] != config.module:
        raise InputError(f"these weights are for a {config.module}, not a {given['module']}")
    stored, built = dict(config.arrays or ()), dict(given["arrays"])
    for name in sorted(stored.keys() | built.keys()):
        if stored.get(name) != built.get(name):
            raise InputError(
                f"this {config.module} is not built as the trained one was: its {name} is "
                f"{built.get(name, 'missing')}, and was {stored.get(name, 'missing')}"
            )
    return dataclasses.replace(config, **given)


def call_module(skeleton: Skeleton, module: Any, system: System, network: Network) -> Allocation:
    """The module's allocation, in the simulator's types and within the uplink's limit."""
    before = split_module(module)[1]
    allocation = module(system, network)
    for name, array in split_module(module)[1].items():
        if array is not before.get(name):
            raise InputError(
                f"the model {skeleton.name} changes its {name} when called, and only parameters "
                "are carried between networks; in place of BatchNorm, use LayerNorm"
            )
    allocation = _check_shapes(skeleton.name, allocation, *network.gain_db.shape)
    # Or the loss would reward power that a UE does not have.
    ue_mw = budgets_of(system, network).ue_mw
    excess = jnp.maximum(greatest(allocation.uplink_mw / ue_mw), 1)
    uplink_mw = jnp.minimum(allocation.uplink_mw / excess, ue_mw)
    uplink_mw = jnp.where(excess > 1, uplink_mw, allocation.uplink_mw)
    return dataclasses.replace(allocation, uplink_mw=uplink_mw.astype(jnp.float32))


def _check_shapes(model: str, allocation: Any, num_ues: int, num_aps: int) -> Allocation:
    if not isinstance(allocation, Allocation):
        raise InputError(
            f"the model {model} must return an Allocation; got {type(allocation).__name__}"
        )
    links = num_ues, num_aps
    shapes = {"serves": links, "downlink_share": links, "downlink_design_noise": (num_aps,)}
    checked = {}
    for spec in dataclasses.fields(Allocation):
        value, shape = getattr(allocation, spec.name), shapes.get(spec.name, (num_ues,))
        if value is None and spec.default is None:
            continue
        if value is None or jnp.shape(value) != shape:
            got = None if value is None else jnp.shape(value)
            raise InputError(
                f"the model {model} must return {spec.name} of shape {shape} for {num_ues} UEs "
                f"and {num_aps} APs; got {got}"
            )
        value = jnp.asarray(value)
        kind = {"serves": jnp.bool_, "pilot": jnp.int32}.get(spec.name, jnp.float32)
        floats = jnp.issubdtype(value.dtype, jnp.inexact)
        if jnp.iscomplexobj(value) or (floats and kind is not jnp.float32):
            raise InputError(
                f"the model {model} must return {spec.name} as {np.dtype(kind)}; got {value.dtype}"
            )
        checked[spec.name] = value.astype(kind)
    return Allocation(**checked)


def check_values(model: str, system: System, allocation: Allocation) -> None:
    """Refuse NaN and values out of range, in one allocation or many. `jit` passes them on."""
    if is_traced(allocation):
        return
    for name, value in vars(allocation).items():
        if value is None:
            continue
        value = np.asarray(value)
        if not np.isfinite(value).all():
            raise InputError(f"the model {model} returned NaN or an infinity in {name}")
        if value.min() < 0:
            raise InputError(f"the model {model} returned a negative {name}: {value.min():g}")
        if name == "pilot" and system.pilots == "shared" and value.max() >= system.pilot_symbols:
            raise InputError(
                f"the model {model} returned pilot {value.max()}; "
                f"they are 0 to {system.pilot_symbols - 1}"
            )
