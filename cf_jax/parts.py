"""A user's own functions in a `System`: naming them in errors and in stored records."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from cf_jax.errors import InputError
from cf_jax.numerics.tracing import is_traced
from cf_jax.system import PARTS, Part, System, part_name


def own_parts(system: System) -> dict[str, str]:
    """The name of each function that is the user's own, by field."""
    parts = {field: getattr(system, field) for field in PARTS}
    return {field: part_name(part) for field, part in parts.items() if callable(part)}


def refuse_nan(system: System, field: str, values: Any) -> None:
    """Blame the user's own functions for a NaN in `values`, which came out of the stage `field`.
    Under `jit` the NaN is passed on."""
    stages = (
        ["path_loss"] if field == "path_loss" else list(PARTS)[1 : list(PARTS).index(field) + 1]
    )
    own = [f"the {stage} {name}" for stage, name in own_parts(system).items() if stage in stages]
    if own and not is_traced(values) and any(np.isnan(x).any() for x in jax.tree.leaves(values)):
        raise InputError(f"{' or '.join(own)} returned NaN or an infinity")


@contextlib.contextmanager
def naming(field: str, part: Part) -> Iterator[None]:
    """Name `part` in what it raises for its arguments."""
    who = f"the {field} {part_name(part)}"
    try:
        yield
    except InputError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{who} is compiled, so it must use jax.numpy, and no Python `if` on an array's values"
        ) from error
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"{who} failed: {error}") from error


def checked_output(field: str, part: Part, found: Any, shape: tuple[int, ...]) -> Any:
    """What `part` returned, as complex numbers of this shape."""
    if getattr(found, "shape", None) != shape:
        axes = ", ".join(("UEs", "APs", "antennas", "antennas")[: len(shape)])
        raise InputError(
            f"the {field} {part_name(part)} must return an array [{axes}], here {shape}; "
            f"got {getattr(found, 'shape', type(found).__name__)}"
        )
    return jax.numpy.asarray(found, "complex64")


def checked_call(
    field: str, part: Part, shape: tuple[int, ...], *arguments: Any, through: Part | None = None
) -> Any:
    """`part(*arguments)`, or the function that it made, with errors that name it."""
    with naming(field, part):
        found = (through or part)(*arguments)
    return checked_output(field, part, found, shape)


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
