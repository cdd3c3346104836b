"""The radio's parameters. This module imports no JAX, so `--help` can list them at once."""

import functools
import math
import numbers
import sys
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self

from cf_jax.errors import InputError

# A user's own combiner or path-loss law, in place of a name.
Part = Callable[..., Any]

_COMBINERS = {
    "centralised": ("cluster_mmse", "masked_mmse", "partial_mmse", "partial_rzf", "mr"),
    "distributed": ("cluster_mmse", "local_mmse", "local_partial_mmse", "mr"),
}
COMBINERS = tuple(dict.fromkeys(name for names in _COMBINERS.values() for name in names))

# Each law's usual numbers. TR 38.901's shadowing is that of a blocked link.
_USUAL_FIELDS = "height_m", "ue_height_m", "shadowing_db", "shadowing_distance_m", "carrier_ghz"
_USUAL = {
    "log_distance": (10.0, 0.0, 4.0, 9.0, 2.0),
    "three_slope": (13.35, 1.65, 8.0, 100.0, 1.9),
    "umi": (8.5, 1.5, 7.82, 13.0, 3.5),
    "uma": (23.5, 1.5, 6.0, 50.0, 3.5),
    "inh": (2.0, 1.0, 8.03, 6.0, 3.5),
}
_WITH_STATES = ("umi", "uma", "inh")
# The modules whose functions a name stands for.
_BUILT_IN = {"combiner": "cf_jax.phy.combiners", "path_loss": "cf_jax.channel.path_loss"}


class _Usual(float):
    """A number that the user left to the law. It follows a change of law in `replace`."""


def _number(default: float, least: float, most: float, about: str, shape: bool = False) -> Any:
    return field(default=default, metadata={"range": (least, most), "about": about, "shape": shape})


def _by_law(name: str, least: float, most: float, about: str) -> Any:
    default = _Usual(_USUAL["log_distance"][_USUAL_FIELDS.index(name)])
    return _number(default, least, most, f"{about}; each path-loss law has its own default")


def _choice(choices: tuple[Any, ...], about: str) -> Any:
    return field(default=choices[0], metadata={"choices": choices, "about": about, "shape": True})


@dataclass(frozen=True, kw_only=True)
class System:
    """The radio's parameters: frozen and hashable, so it may be a static argument of `jit`.

    It is also a pytree of the numbers that set no shape, so a sweep over them compiles once.
    The defaults are the paper's table with the textbook's physics; `docs/equations.md` says how
    `System.paper()` differs.

    >>> System(antennas=2).uplink_prelog
    0.45
    >>> System(path_loss="three_slope").shadowing_db
    8.0
    """

    antennas: int = _number(4, 1, 64, "antennas at each AP, in a line", shape=True)
    antenna_spacing: float = _number(0.5, 0.01, 4, "between antennas, in wavelengths", shape=True)
    area_m: float = _number(500.0, 1, 1e6, "side of the square that random networks fill")
    height_m: float = _by_law("height_m", 0.01, 1e4, "height of the APs above the UEs")
    ap_layout: str = _choice(("grid", "random"), "where random networks put their APs")
    wrap_around: bool = _choice((False, True), "join the opposite edges of the square")
    gain_at_1m_db: float = _number(-30.5, -200, 0, "log_distance's path gain at one metre")
    path_loss_exponent: float = _number(3.67, 0, 10, "log_distance falls ten times this a decade")
    shadowing_db: float = _by_law("shadowing_db", 0, 20, "standard deviation of shadowing")
    shadowing_distance_m: float = _by_law(
        "shadowing_distance_m", 1e-3, 1e5, "shadowing's correlation distance"
    )
    azimuth_spread_deg: float = _number(15.0, 0, 180, "standard deviation of a path's azimuth")
    elevation_spread_deg: float = _number(15.0, 0, 90, "standard deviation of a path's elevation")
    noise_dbm: float = _number(-94.0, -174, 0, "noise power at every receiver")
    coherence_symbols: int = _number(200, 2, 10**7, "length of a coherence block, tau_c")
    pilot_symbols: int = _number(
        10, 1, 1000, "pilots, tau_p: also the cap on an AP's UEs", shape=True
    )
    uplink_symbols: int = _number(90, 0, 10**7, "uplink data in a block, tau_u")
    downlink_symbols: int = _number(100, 0, 10**7, "downlink data in a block, tau_d")
    pilot_mw: float = _number(100.0, 1e-3, 1e6, "each UE's pilot power")
    uplink_max_mw: float = _number(100.0, 1e-3, 1e6, "each UE's greatest uplink power")
    ap_max_mw: float = _number(200.0, 1e-3, 1e6, "each AP's downlink budget")
    pilots: str = _choice(("shared", "ideal"), "ideal pilots are never contaminated")
    combiner: str | Part = _choice(COMBINERS, "the uplink combiner, which also shapes the precoder")
    precoder: str = _choice(("average", "per_draw"), "how the precoder is brought to unit power")
    operation: str = _choice(tuple(_COMBINERS), "where combiners and precoders are computed")
    lsfd: str = _choice(("optimal", "near_optimal", "none"), "how distributed APs are weighted")
    uplink_bound: str = _choice(("use_and_forget", "instantaneous"), "the uplink SE to report")
    path_loss: str | Part = _choice(tuple(_USUAL), "the law from distance to gain")
    carrier_ghz: float = _by_law("carrier_ghz", 0.01, 1000, "carrier frequency")
    link_state: str = _choice(("random", "line_of_sight", "blocked"), "for umi, uma and inh")
    fading: str = _choice(("rayleigh", "uncorrelated", "rician"), "small-scale fading")
    ue_height_m: float = _by_law("ue_height_m", 0, 1e4, "height of the UEs above the ground")

    def __post_init__(self) -> None:
        for spec in fields(self):
            object.__setattr__(self, spec.name, _checked(spec, getattr(self, spec.name)))
        for name, value in _resolved(self).items():
            object.__setattr__(self, name, value)
        _check_block(self)
        _check_choices(self)
        if "jax" in sys.modules:
            register_pytree()

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The paper's literal physics, with any other fields as given."""
        literal: dict[str, Any] = {
            "pilots": "ideal",
            "combiner": "masked_mmse",
            "precoder": "per_draw",
        }
        return cls(**literal | changes)

    @property
    def uplink_prelog(self) -> float:
        """The share of a coherence block that carries uplink data."""
        return self.uplink_symbols / self.coherence_symbols

    @property
    def downlink_prelog(self) -> float:
        """The share of a coherence block that carries downlink data."""
        return self.downlink_symbols / self.coherence_symbols


def part_name(part: str | Part) -> str:
    """A built-in part's name, or that of the user's function, for messages and stored records."""
    return part if isinstance(part, str) else getattr(part, "__name__", type(part).__name__)


def _resolved(system: System) -> dict[str, float]:
    """The law's usual number for each field that the user left to it."""
    usual = _USUAL[system.path_loss if isinstance(system.path_loss, str) else "log_distance"]
    given = {name: getattr(system, name) for name in _USUAL_FIELDS}
    left_out = [name for name, value in given.items() if value is getattr(System, name)]
    # `replace` hands over every field. In any other call, another System's number was meant.
    return {
        name: _Usual(number) if name in (left_out or given) else float(given[name])
        for name, number in zip(_USUAL_FIELDS, usual, strict=True)
        if isinstance(given[name], _Usual)
    }


def _is_traced(value: Any) -> bool:
    return "jax" in sys.modules and isinstance(value, sys.modules["jax"].core.Tracer)


def _checked(spec: Field[Any], value: Any) -> Any:
    """`value` as the field's own plain type, so that equal systems hash and save alike."""
    if choices := spec.metadata.get("choices"):
        return _checked_choice(spec.name, choices, value)
    if isinstance(value, _Usual) and spec.name in _USUAL_FIELDS:
        return value
    if _is_traced(value):
        if spec.metadata["shape"]:
            raise InputError(f"{spec.name} sets a shape, so jit, vmap and grad cannot trace it")
        return value
    if getattr(value, "shape", None) == ():
        value = value.item()  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{spec.name} must be a number; got {value!r}")
    least, most = spec.metadata["range"]
    if not least <= value <= most:
        raise InputError(f"{spec.name} must be from {least:g} to {most:g}; got {value}")
    if not isinstance(spec.default, int):
        return float(value)
    if float(value) % 1:
        raise InputError(f"{spec.name} must be a whole number; got {value}")
    return int(float(value))


def _checked_choice(name: str, choices: tuple[Any, ...], value: Any) -> Any:
    if name in _BUILT_IN and callable(value):
        if getattr(value, "__module__", None) == _BUILT_IN[name] and part_name(value) in choices:
            built_in = getattr(sys.modules[_BUILT_IN[name]], part_name(value))
            # `functools.wraps` copies a function's name and module to the user's wrapper.
            return part_name(value) if value is built_in else value
        if type(value).__hash__ is None:
            raise InputError(f"the {name} {part_name(value)} must be hashable, as a function is")
        return value
    if value not in choices:
        expected = ", ".join(map(str, choices)) + (", or a function" if name in _BUILT_IN else "")
        raise InputError(f"{name} must be one of {expected}; got {value!r}")
    return type(choices[0])(value)


def _check_block(system: System) -> None:
    data = system.uplink_symbols + system.downlink_symbols
    if _is_traced(data) or _is_traced(system.coherence_symbols):
        return
    if not data:
        raise InputError("uplink_symbols and downlink_symbols are both 0: the block has no data")
    if (used := system.pilot_symbols + data) > system.coherence_symbols:
        raise InputError(
            f"pilot_symbols + uplink_symbols + downlink_symbols is {used}, "
            f"more than coherence_symbols ({system.coherence_symbols})"
        )


def _check_choices(system: System) -> None:
    """Refuse a field that the other fields would leave without effect."""
    distributed, known = system.operation == "distributed", _COMBINERS[system.operation]
    if system.combiner not in known and (distributed or isinstance(system.combiner, str)):
        raise InputError(
            f"{system.operation} operation takes the combiners {', '.join(known)}; "
            f"{part_name(system.combiner)} needs the other operation"
        )
    log_distance = system.path_loss == "log_distance", "path_loss log_distance"
    by_carrier = isinstance(system.path_loss, str) and not log_distance[0]
    needs = {
        "lsfd": (distributed, "distributed operation"),
        "uplink_bound": (not distributed, "centralised operation"),
        "link_state": (system.path_loss in _WITH_STATES, "path_loss umi, uma or inh"),
        "gain_at_1m_db": log_distance,
        "path_loss_exponent": log_distance,
        "carrier_ghz": (
            by_carrier or system.fading == "rician",
            "path_loss three_slope, umi, uma or inh, or rician fading",
        ),
    }
    for name, (met, need) in needs.items():
        value = getattr(system, name)
        if not met and not _is_traced(value) and value != getattr(System, name):
            raise InputError(f"{name}={value} has an effect only with {need}")


_SHAPES = tuple(spec.name for spec in fields(System) if spec.metadata["shape"])
_NUMBERS = tuple(spec.name for spec in fields(System) if not spec.metadata["shape"])


@functools.cache
def register_pytree() -> None:
    """Let `jit` trace the numbers. Done once JAX is imported, since this module must not."""
    from jax import tree_util

    def flatten(system: System) -> tuple[list[Any], tuple[Any, ...]]:
        values = [getattr(system, name) for name in _NUMBERS]
        plain = [float(value) if isinstance(value, _Usual) else value for value in values]
        return plain, tuple(getattr(system, name) for name in _SHAPES)

    def unflatten(shapes: tuple[Any, ...], values: Any) -> System:
        # JAX puts all kinds of objects in the leaves, so the checks are skipped.
        system = object.__new__(System)
        vars(system).update(zip((*_SHAPES, *_NUMBERS), (*shapes, *values), strict=True))
        return system

    tree_util.register_pytree_node(System, flatten, unflatten)
