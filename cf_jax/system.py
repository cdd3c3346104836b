"""The radio's parameters. This module imports no JAX, so `--help` can list them at once."""

import math
import numbers
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self

from cf_jax.errors import InputError

COMBINERS = ("cluster_mmse", "masked_mmse", "partial_mmse", "partial_rzf", "mr")


def _number(default: float, least: float, most: float, about: str) -> Any:
    return field(default=default, metadata={"range": (least, most), "about": about})


def _choice(choices: tuple[Any, ...], about: str) -> Any:
    return field(default=choices[0], metadata={"choices": choices, "about": about})


@dataclass(frozen=True, kw_only=True)
class System:
    """The radio's parameters: frozen and hashable, so static under `jit`.

    The defaults are the paper's table with the textbook's physics; `docs/equations.md` says how
    `System.paper()` differs.

    >>> System(antennas=2).uplink_prelog
    0.45
    """

    antennas: int = _number(4, 1, 64, "antennas at each AP, in a line along the y axis")
    antenna_spacing: float = _number(0.5, 0.01, 4, "between antennas, in wavelengths")
    area_m: float = _number(500.0, 1, 1e6, "side of the square that random networks fill")
    height_m: float = _number(10.0, 0.01, 1e4, "height of the APs above the UEs")
    ap_layout: str = _choice(("grid", "random"), "where random networks put their APs")
    wrap_around: bool = _choice((False, True), "join the opposite edges of the square")
    gain_at_1m_db: float = _number(-30.5, -200, 0, "path gain at one metre")
    path_loss_exponent: float = _number(3.67, 0, 10, "gain falls by ten times this a decade, in dB")
    shadowing_db: float = _number(4.0, 0, 20, "standard deviation of shadowing")
    shadowing_distance_m: float = _number(9.0, 1e-3, 1e5, "shadowing's correlation halves over it")
    azimuth_spread_deg: float = _number(15.0, 0, 180, "standard deviation of a path's azimuth")
    elevation_spread_deg: float = _number(15.0, 0, 90, "standard deviation of a path's elevation")
    noise_dbm: float = _number(-94.0, -174, 0, "noise power at every receiver")
    coherence_symbols: int = _number(200, 3, 10**7, "length of a coherence block, tau_c")
    pilot_symbols: int = _number(10, 1, 1000, "pilots, tau_p: also the cap on an AP's UEs")
    uplink_symbols: int = _number(90, 1, 10**7, "uplink data in a block, tau_u")
    downlink_symbols: int = _number(100, 1, 10**7, "downlink data in a block, tau_d")
    pilot_mw: float = _number(100.0, 1e-3, 1e6, "each UE's pilot power")
    uplink_max_mw: float = _number(100.0, 1e-3, 1e6, "each UE's greatest uplink power")
    ap_max_mw: float = _number(200.0, 1e-3, 1e6, "each AP's downlink budget")
    pilots: str = _choice(("shared", "ideal"), "ideal pilots are never contaminated")
    combiner: str = _choice(COMBINERS, "the uplink combiner, which also shapes the precoder")
    precoder: str = _choice(("average", "per_draw"), "how the precoder is brought to unit power")

    def __post_init__(self) -> None:
        for spec in fields(self):
            object.__setattr__(self, spec.name, _checked(spec, getattr(self, spec.name)))
        used = self.pilot_symbols + self.uplink_symbols + self.downlink_symbols
        if used > self.coherence_symbols:
            raise InputError(
                f"pilot_symbols + uplink_symbols + downlink_symbols is {used}, "
                f"more than coherence_symbols ({self.coherence_symbols})"
            )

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


def _checked(spec: Field[Any], value: Any) -> Any:
    """`value` as the field's own plain type, so that equal systems hash and save alike."""
    kind: Any = type(spec.default)
    if choices := spec.metadata.get("choices"):
        if value not in choices:
            expected = ", ".join(map(str, choices))
            raise InputError(f"{spec.name} must be one of {expected}; got {value!r}")
        return kind(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{spec.name} must be a number; got {value!r}")
    least, most = spec.metadata["range"]
    if not least <= value <= most:
        raise InputError(f"{spec.name} must be from {least:g} to {most:g}; got {value}")
    if isinstance(spec.default, int) and float(value) % 1:
        raise InputError(f"{spec.name} must be a whole number; got {value}")
    return kind(value)
