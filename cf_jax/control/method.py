"""How powers are to be chosen and what came of it, with the checks of both."""

import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from cf_jax.control.energy import Energy
from cf_jax.control.objectives import MAX_MIN, Objective, objective_of
from cf_jax.errors import InputError
from cf_jax.limits import MAX_DRAWS, SOLVER_DRAWS, check_count
from cf_jax.names import POWER_RULES
from cf_jax.numerics.tracing import check_array, is_traced
from cf_jax.parts import refuse_nan
from cf_jax.phy.allocation import Allocation
from cf_jax.system import System

_STATIC = {"static": True}
_GREATEST_EXPONENT, _MOST_ROUNDS = 10, 1000


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Method:
    """How powers are chosen: by the solver for an objective, or by a rule with its settings."""

    rule: str = field(default="solver", metadata=_STATIC)
    draws: int = field(default=SOLVER_DRAWS, metadata=_STATIC)
    objective: Objective = MAX_MIN
    exponent: Float[Array, ""] | None = None
    rounds: Any = None
    report_error_db: Any = None


class Decision(NamedTuple):
    """An allocation, and whether every solver behind it converged. A rule always has."""

    allocation: Allocation
    converged: Bool[Array, ""]


def checked_method(
    power: str,
    draws: int,
    objective: str | Energy,
    weights: Any,
    exponent: Any = None,
    rounds: Any = None,
    report_error_db: Any = None,
) -> Method:
    """A user's choices, checked as far as they can be without a network."""
    if not isinstance(power, str) or power not in POWER_RULES:
        raise InputError(f"power must be one of {', '.join(POWER_RULES)}; got {power!r}")
    check_count("draws", draws, MAX_DRAWS)
    goal = objective_of(objective, weights)
    if exponent is not None:
        if power not in ("fractional", "scalable"):
            raise InputError(
                f"exponent has an effect only with fractional or scalable, not {power}"
            )
        value = exponent if is_traced(exponent) else np.asarray(exponent)
        if (
            value.shape != ()
            or value.dtype.kind not in "fiu"
            or not (is_traced(value) or abs(value) <= _GREATEST_EXPONENT)
        ):
            raise InputError(
                f"exponent must be one number from -{_GREATEST_EXPONENT} to {_GREATEST_EXPONENT}; "
                f"got {exponent!r}"
            )
        exponent = value.astype(np.float32)
    reports = _checked_reports(power, objective, rounds, report_error_db)
    return Method(power, int(draws), goal, exponent, *reports)


def _checked_reports(
    power: str, objective: str | Energy, rounds: Any, error_db: Any
) -> tuple[Any, Any]:
    if power != "feedback":
        if rounds is not None or error_db is not None:
            name = "report_error_db" if rounds is None else "rounds"
            raise InputError(f"{name} has an effect only with the power rule feedback")
        return None, None
    if objective != "max_min":
        raise InputError(f"feedback evens out the SINRs, so it serves max_min, not {objective}")
    return (
        check_array("rounds", 4 if rounds is None else rounds, (), "int32", _MOST_ROUNDS),
        check_array("report_error_db", 0.5 if error_db is None else error_db, (), "float32", 30),
    )


def warn_if_rule_ignores(method: Method) -> None:
    """Say that a rule reads neither an objective nor weights."""
    asked = [f"the objective {method.objective.name}"] * (not method.objective.equalises)
    asked += ["weights"] * (method.objective.weights is not None)
    if method.rule not in ("solver", "feedback") and asked:
        warnings.warn(
            f"{method.rule} power is a fixed rule, and cannot follow {' or '.join(asked)}; "
            "the solver can",
            stacklevel=3,
        )


def check_decision(system: System, decision: Decision) -> None:
    """Outside `jit`, name a user's combiner that gave NaN, and warn of an unfinished solve."""
    refuse_nan(system, "combiner", decision.allocation)
    if not is_traced(decision.converged) and not decision.converged:
        warnings.warn(
            "the power solver did not converge, so its powers may be short of the best, "
            "or of the demands if there are any",
            RuntimeWarning,
            stacklevel=3,
        )
