"""A user's own functions in a `System`: naming them in errors and in stored records."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from cf_jax.errors import InputError
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import System, part_name

PARTS = ("combiner", "path_loss")


def own_parts(system: System) -> dict[str, str]:
    """The name of each function that is the user's own, by field."""
    parts = {field: getattr(system, field) for field in PARTS}
    return {field: part_name(part) for field, part in parts.items() if callable(part)}


def refuse_nan(system: System, field: str, values: Any) -> None:
    """Blame the user's own `field` for a NaN in `values`. Under `jit` the NaN is passed on."""
    name = own_parts(system).get(field)
    if name is None or is_traced(values):
        return
    if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(values)):
        raise InputError(f"the {field} {name} returned NaN or an infinity")


@dataclasses.dataclass(frozen=True)
class Missing:
    """Stands for a function that a stored record could only name."""

    field: str
    name: str

    @property
    def __name__(self) -> str:
        return self.name

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"this System was stored with the user's own {self.field} {self.name}, and functions "
            f"are not stored: hand it back, as in dataclasses.replace(system, "
            f"{self.field}={self.name})"
        )


def system_record(system: System) -> dict[str, Any]:
    """`system` ready for JSON. A user's function is only named, never pickled."""
    values = {spec.name: getattr(system, spec.name) for spec in dataclasses.fields(system)}
    return values | {field: {"function": name} for field, name in own_parts(system).items()}


def system_from_record(record: Mapping[str, Any]) -> System:
    """The inverse of `system_record`, with `Missing` in place of each function."""
    named = [field for field in PARTS if isinstance(record.get(field), dict)]
    missing = {field: Missing(field, str(record[field]["function"])) for field in named}
    return System(**{**record, **missing})
