"""The radio's parameters. This module imports no JAX, so `--help` can list them at once."""

import functools
import importlib
import math
import numbers
from collections.abc import Callable
from dataclasses import Field, InitVar, dataclass, field, fields
from typing import Any, Self

from cf_jax.errors import InputError
from cf_jax.names import declared
from cf_jax.presets import preset_fields

# A user's own function, in place of a name.
Part = Callable[..., Any]
# The fields that take one, in the order of the signal chain, with the module of the built-in ones.
PARTS = {
    "path_loss": "cf_jax.channel.path_loss",
    "fading": None,
    "estimator": "cf_jax.phy.estimators",
    "combiner": "cf_jax.phy.combiners",
}

_COMBINERS = {
    "centralised": declared("phy/combiners.py", "CENTRALISED"),
    "distributed": declared("phy/combiners.py", "DISTRIBUTED"),
}
COMBINERS = tuple(dict.fromkeys(name for names in _COMBINERS.values() for name in names))

# The defaults that depend on the path-loss model. TR 38.901's shadowing is that of a blocked link.
_BY_MODEL = "height_m", "ue_height_m", "shadowing_db", "shadowing_distance_m", "carrier_ghz"
MODEL_DEFAULTS: dict[str, dict[str, float]] = {
    "log_distance": dict(zip(_BY_MODEL, (10.0, 0.0, 4.0, 9.0, 2.0), strict=True)),
    "three_slope": dict(zip(_BY_MODEL, (13.35, 1.65, 8.0, 100.0, 1.9), strict=True)),
    "umi": dict(zip(_BY_MODEL, (8.5, 1.5, 7.82, 13.0, 3.5), strict=True)),
    "uma": dict(zip(_BY_MODEL, (23.5, 1.5, 6.0, 50.0, 3.5), strict=True)),
    "inh": dict(zip(_BY_MODEL, (2.0, 1.0, 8.03, 6.0, 3.5), strict=True)),
}
_WITH_STATES = ("umi", "uma", "inh")
_DATA = "uplink_symbols", "downlink_symbols"
_IDEAL = {"ue_quality": 1.0, "ap_quality": 1.0, "doppler": 0.0}


class _Length(int):
    """A number of data symbols. Python shares small ints, so only a subclass has an identity."""


def _number(default: float, least: float, most: float, about: str, shape: bool = False) -> Any:
    return field(default=default, metadata={"range": (least, most), "about": about, "shape": shape})


def _by_model(name: str, least: float, most: float, about: str) -> Any:
    default = MODEL_DEFAULTS["log_distance"][name] + 0
    return _number(default, least, most, f"{about}; each path-loss model has its own default")


def _choice(choices: tuple[Any, ...], about: str) -> Any:
    return field(default=choices[0], metadata={"choices": choices, "about": about, "shape": True})


@dataclass(frozen=True, kw_only=True)
class System:
    """The radio's parameters: frozen and hashable, so it may be a static argument of `jit`.

    It is also a pytree of the numbers that set no shape, so a sweep over them compiles once.
    The defaults are the paper's table with the textbook's physics. A number that is at the
    path-loss model's default follows a change of model in `dataclasses.replace`, and data lengths
    that are not given shrink to make room for the pilots.

    >>> System(antennas=2).uplink_prelog
    0.45
    >>> System(path_loss="three_slope").shadowing_db
    8.0
    >>> System(pilot_symbols=20).uplink_symbols
    85
    """

    antennas: int = _number(4, 1, 400, "antennas at each AP, in a line", shape=True)
    antenna_spacing: float = _number(0.5, 0.01, 4, "between antennas, in wavelengths", shape=True)
    area_m: float = _number(500.0, 1, 1e6, "side of the square that random networks fill")
    height_m: float = _by_model("height_m", 0.01, 1e4, "height of the APs above the UEs")
    ap_layout: str = _choice(("grid", "random"), "where random networks put their APs")
    wrap_around: bool = _choice((False, True), "join the opposite edges of the square")
    gain_at_1m_db: float = _number(-30.5, -200, 0, "log_distance's path gain at one metre")
    path_loss_exponent: float = _number(3.67, 0, 10, "log_distance falls ten times this a decade")
    shadowing_db: float = _by_model("shadowing_db", 0, 20, "standard deviation of shadowing")
    shadowing_distance_m: float = _by_model(
        "shadowing_distance_m", 1e-3, 1e5, "shadowing's correlation distance"
    )
    azimuth_spread_deg: float = _number(15.0, 0, 180, "standard deviation of a path's azimuth")
    elevation_spread_deg: float = _number(15.0, 0, 90, "standard deviation of a path's elevation")
    noise_dbm: float = _number(-94.0, -174, 0, "noise power at every receiver")
    coherence_symbols: int = _number(200, 2, 10**7, "length of a coherence block, tau_c")
    pilot_symbols: int = _number(
        10, 1, 1000, "pilots, tau_p: also the cap on an AP's UEs", shape=True
    )
    uplink_symbols: int = _number(_Length(90), 0, 10**7, "uplink data in a block, tau_u")
    downlink_symbols: int = _number(_Length(100), 0, 10**7, "downlink data in a block, tau_d")
    pilot_mw: float = _number(100.0, 1e-3, 1e6, "each UE's pilot power")
    uplink_max_mw: float = _number(100.0, 1e-3, 1e6, "each UE's greatest uplink power")
    ap_max_mw: float = _number(200.0, 1e-3, 1e6, "each AP's downlink budget")
    pilots: str = _choice(("shared", "ideal"), "ideal pilots are never contaminated")
    combiner: str | Part = _choice(COMBINERS, "the uplink combiner, which also shapes the precoder")
    precoder: str = _choice(("average", "per_draw"), "how the precoder is brought to unit power")
    operation: str = _choice(tuple(_COMBINERS), "where combiners and precoders are computed")
    lsfd: str = _choice(("optimal", "near_optimal", "none"), "how distributed APs are weighted")
    uplink_bound: str = _choice(("use_and_forget", "instantaneous"), "the uplink SE to report")
    path_loss: str | Part = _choice(tuple(MODEL_DEFAULTS), "the model from distance to gain")
    carrier_ghz: float = _by_model("carrier_ghz", 0.01, 1000, "carrier frequency")
    link_state: str = _choice(("random", "line_of_sight", "blocked"), "for umi, uma and inh")
    fading: str | Part = _choice(("rayleigh", "uncorrelated", "rician"), "small-scale fading")
    ue_height_m: float = _by_model("ue_height_m", 0, 1e4, "height of the UEs above the ground")

    bandwidth_hz: float = _number(20e6, 1, 1e12, "bandwidth: a rate is this times the SE")
    shadowing: str = _choice(
        ("correlated", "independent", "two_term"),
        "as the path-loss model correlates it, on each link alone, or an AP's term plus a UE's",
    )
    los_phase: str = _choice(("fixed", "random"), "a random LoS phase is new in each block")
    estimator: str | Part = _choice(
        declared("phy/estimators.py", "ESTIMATORS"), "how channels are estimated from the pilots"
    )
    transmission: str = _choice(
        ("coherent", "non_coherent"), "a UE's distributed APs send one stream, or one each"
    )
    ue_quality: float = _number(1.0, 1e-3, 1, "the share of power that a UE does not distort")
    ap_quality: float = _number(1.0, 1e-3, 1, "the share of power that an AP does not distort")
    adc_bits: int = _number(0, 0, 24, "resolution of the APs' ADCs; 0 is ideal", shape=True)
    doppler: float = _number(0.0, 0, 0.5, "channel ageing: Doppler shift times a symbol's length")
    # Not a field. `dataclasses.replace` passes it, and so shows which values it only carried over.
    _original: InitVar["System | None"] = None

    def __post_init__(self, _original: "System | None") -> None:
        _register_pytree()
        values = vars(self)
        kept = {name for name in values if values[name] is getattr(_original or System, name)}
        values |= _built_in_names(self)
        values |= _model_defaults(self, _original, kept)
        values |= {spec.name: _checked(spec, values[spec.name]) for spec in fields(self)}
        values |= _data_lengths(self, kept)
        _check_block(self)
        _check_choices(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        _register_pytree()
        vars(self).update(state)

    @classmethod
    def paper(cls, **changes: Any) -> Self:
        """The paper's literal physics, with any other fields as given."""
        literal: dict[str, Any] = {
            "pilots": "ideal",
            "combiner": "masked_mmse",
            "precoder": "per_draw",
        }
        return cls(**literal | changes)

    @classmethod
    def published(cls, name: str, **changes: Any) -> Self:
        """A published setup, with any other fields as given.

        Data lengths that are not given fill the block. `ngo-2017` splits it evenly. The others give
        it all to the uplink, or with `uplink_symbols=0` to the downlink.

        Args:
            name: `textbook`, `ngo-2017`, `bjornson-2020`, `ozdogan-2019` or `zheng-2021`.
            changes: Fields to change. Another `operation` or `path_loss` also drops those of the
                setup's fields that belong to its own.

        Returns:
            The `System`. The numbers of UEs and APs are the network's.

        Example:
            >>> System.published("ngo-2017", pilot_symbols=40).downlink_symbols
            80
        """
        return cls(**preset_fields(name, changes, {x.name: x.default for x in fields(cls)}))

    @property
    def uplink_prelog(self) -> float:
        """The share of a coherence block that carries uplink data."""
        return self.uplink_symbols / self.coherence_symbols

    @property
    def downlink_prelog(self) -> float:
        """The share of a coherence block that carries downlink data."""
        return self.downlink_symbols / self.coherence_symbols


setattr(System, "_original", property(lambda system: system))  # noqa: B010
# Pickles from earlier releases name this type.
_Usual = float


def part_name(part: str | Part) -> str:
    """A built-in part's name, or that of the user's function, for messages and stored records."""
    return part if isinstance(part, str) else getattr(part, "__name__", type(part).__name__)


def is_ideal(system: System, name: str) -> bool:
    """Whether an impairment is known to be off, even under `jit`. A traced one may be on."""
    value = getattr(system, name)
    return type(value) is float and value == _IDEAL[name]


def has_ideal_hardware(system: System) -> bool:
    """Whether nothing distorts the signals."""
    return is_ideal(system, "ue_quality") and is_ideal(system, "ap_quality") and not system.adc_bits


def _model_defaults(system: System, original: System | None, kept: set[str]) -> dict[str, float]:
    """The path-loss model's number for each field that was left at a model's default."""
    models = (original or System).path_loss, system.path_loss
    old, new = (MODEL_DEFAULTS.get(str(x), MODEL_DEFAULTS["log_distance"]) for x in models)
    left = [name for name in kept & new.keys() if not _is_traced(getattr(system, name))]
    # Within float32's rounding, since a System may have been through JAX.
    return {x: new[x] for x in left if math.isclose(getattr(system, x), old[x], rel_tol=2e-7)}


def _data_lengths(system: System, kept: set[str]) -> dict[str, int]:
    """The lengths that were not given, shortened in proportion if the block cannot hold them."""
    lengths = {name: getattr(system, name) for name in _DATA}
    if any(map(_is_traced, (system.coherence_symbols, *lengths.values()))):
        return {}
    free = [name for name in _DATA if name in kept and lengths[name]]
    wanted = sum(lengths[name] for name in free)
    room = system.coherence_symbols - system.pilot_symbols - sum(lengths.values()) + wanted
    if 0 < len(free) <= room < wanted:
        lengths[free[0]] = max(lengths[free[0]] * room // wanted, 1)
        lengths |= {name: room - lengths[free[0]] for name in free[1:]}
    return {name: _Length(length) for name, length in lengths.items()}


def _built_in_names(system: System) -> dict[str, str]:
    """The name of each built-in part that was given as a function, which is the same system."""
    names = {}
    for spec in fields(system):
        part, module = getattr(system, spec.name), PARTS.get(spec.name)
        if module and callable(part):
            choices = spec.metadata["choices"]
            choices = (
                _COMBINERS.get(str(system.operation), ()) if spec.name == "combiner" else choices
            )
            built_in = vars(importlib.import_module(module))
            names.update((spec.name, name) for name in choices if built_in.get(name) is part)
    return names


def _is_traced(value: Any) -> bool:
    from jax.core import Tracer

    return isinstance(value, Tracer)


def _checked(spec: Field[Any], value: Any) -> Any:
    """`value` as the field's own plain type, so that equal systems hash and save alike."""
    if choices := spec.metadata.get("choices"):
        return _checked_choice(spec.name, choices, value)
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
        # A new object, so that it is not taken for the same number given to `replace`.
        return float(value) + 0
    if float(value) % 1:
        raise InputError(f"{spec.name} must be a whole number; got {value}")
    return int(float(value))


def _checked_choice(name: str, choices: tuple[Any, ...], value: Any) -> Any:
    if name in PARTS and callable(value):
        if type(value).__hash__ is None:
            raise InputError(f"the {name} {part_name(value)} must be hashable, as a function is")
        return value
    if value not in choices:
        expected = ", ".join(map(str, choices)) + (", or a function" if name in PARTS else "")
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
    if isinstance(system.combiner, str) and system.combiner not in known:
        raise InputError(
            f"{system.operation} operation takes the combiners {', '.join(known)}; "
            f"{part_name(system.combiner)} needs the other operation"
        )
    log_distance = system.path_loss == "log_distance", "path_loss log_distance"
    by_carrier = isinstance(system.path_loss, str) and not log_distance[0]
    needs = {
        "lsfd": (distributed, "distributed operation"),
        "transmission": (distributed, "distributed operation"),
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
    mmse = system.estimator == "mmse" and isinstance(system.fading, str)
    unimpaired = has_ideal_hardware(system) and is_ideal(system, "doppler")
    exact = unimpaired and (mmse or system.estimator == "perfect")
    if system.uplink_bound == "instantaneous" and not exact:
        raise InputError(
            "the instantaneous bound holds only for perfect CSI or MMSE estimates of Gaussian "
            "channels, with ideal hardware and no ageing; use_and_forget always holds"
        )


_SHAPES = tuple(spec.name for spec in fields(System) if spec.metadata["shape"])
_NUMBERS = tuple(spec.name for spec in fields(System) if not spec.metadata["shape"])


@functools.cache
def _register_pytree() -> None:
    """Let `jit` trace the numbers. It waits for the first System, because it imports JAX."""
    from jax import tree_util

    def flatten(system: System) -> tuple[list[Any], tuple[Any, ...]]:
        values = {name: getattr(system, name) for name in _NUMBERS}
        values |= {name: int(x) for name, x in values.items() if isinstance(x, _Length)}
        # An impairment that is off is no leaf, so that a compiled program can leave it out.
        values |= {name: None for name in _IDEAL if is_ideal(system, name)}
        return list(values.values()), tuple(getattr(system, name) for name in _SHAPES)

    def unflatten(shapes: tuple[Any, ...], leaves: Any) -> System:
        # JAX puts all kinds of objects in the leaves, so the checks are skipped.
        system = object.__new__(System)
        values = vars(system)
        values.update(zip((*_SHAPES, *_NUMBERS), (*shapes, *leaves), strict=True))
        values |= {name: ideal for name, ideal in _IDEAL.items() if values[name] is None}
        return system

    tree_util.register_pytree_node(System, flatten, unflatten)
