"""Writing a plan as a report, tables and arrays, and opening it again."""

import dataclasses
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import jax
import numpy as np

from cf_jax.errors import InputError
from cf_jax.files.plans.geojson import geojson
from cf_jax.files.records import PLAN_FORMAT, Outcome, Setup, plain
from cf_jax.files.results import stored
from cf_jax.files.results.saving import saved, saving
from cf_jax.files.results.tables import tables_of
from cf_jax.planning.coverage import Coverage
from cf_jax.planning.curve import Curve
from cf_jax.planning.demands import Plan
from cf_jax.system import System

_BY_UE = "met", "uplink_demand_mbps", "downlink_demand_mbps", "uplink_mbps", "downlink_mbps"
_BY_AP = "on", "fixed_on", "cost", "consumed_w"
_ARRAYS = (*_BY_UE, *_BY_AP, "factor")


@dataclasses.dataclass(frozen=True)
class SavedPlan:
    """What `write_plan` was given, as `read_plan` finds it."""

    system: System
    setups: list[Setup]
    plan: Plan
    settings: dict[str, Any]
    coverage: Coverage | None


def write_plan(
    folder: str | PathLike[str],
    system: System,
    setups: Setup | Sequence[Setup],
    plan: Plan,
    settings: Mapping[str, Any] | None = None,
    coverage: Coverage | None = None,
) -> None:
    """Write `report.html`, tables, arrays, and for sites that were given in degrees, GeoJSON.

    An earlier plan in `folder` is replaced all at once, or kept if anything fails.

    Args:
        folder: Where to write. No other file in it is touched.
        system: The radio's parameters.
        setups: What the plan was made for: one `Setup`, or a list of them.
        plan: From `plan` or `meet_demands`.
        settings: Anything that JSON can hold. The report shows its lists of `assumptions` and
            `notes`.
        coverage: A map for the report.

    Example:
        >>> import tempfile, cf_jax as cf
        >>> system = cf.System(operation="distributed", combiner="mr")
        >>> network = cf.make_network(system, gain_db=[[-90, -110], [-105, -95]])
        >>> plan = cf.plan(jax.random.key(0), system, network, downlink_mbps=[10, 1])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_plan(folder, system, Setup.unnamed(network), plan)
        ...     read_plan(folder).plan.on.tolist()
        [True, False]
    """
    # Matplotlib is slow to import.
    from cf_jax.files.plans.report import report

    setups, many = [setups] if isinstance(setups, Setup) else list(setups), plan.met.ndim > 1
    if len(setups) != len(np.atleast_2d(plan.met)):
        count = len(np.atleast_2d(plan.met))
        raise InputError(f"the plan is for {count} setups; got {len(setups)}")
    parts = plan.allocation, plan.result
    parts = parts if many else jax.tree.map(lambda x: x[None], parts)
    outcomes = [Outcome(x, *jax.tree.map(lambda y, i=i: y[i], parts)) for i, x in enumerate(setups)]
    arrays, first = stored.stacked(system, outcomes), setups[0]
    own = _arrays(plan, _ARRAYS)
    tables = tables_of(arrays, first)
    for name, fields in ("ues.csv", _BY_UE), ("aps.csv", _BY_AP):
        shape = tables[name]["setup"].shape
        tables[name] |= {x: np.broadcast_to(own[x], shape) for x in fields if x in own}
    arrays = {name: array if many else array[0] for name, array in arrays.items()} | own
    if plan.curve is not None:
        arrays |= {f"curve_{x}": y for x, y in _arrays(plan.curve, Curve._fields).items()}
        tables["curve.csv"] = {"num_aps": plan.curve.num_aps, "share_met": plan.curve.share_met}
    if coverage is not None:
        arrays |= {f"coverage_{x}": y for x, y in _arrays(coverage, list(vars(coverage))).items()}
    with saving(folder, PLAN_FORMAT, system, settings or {}, first, arrays, tables) as new:
        page = report(system, first, plan, coverage, settings or {})
        (new / "report.html").write_text(page, encoding="utf-8")
        if first.origin.in_degrees:
            (new / "plan.geojson").write_text(geojson(first, _properties(plan)), encoding="utf-8")


def read_plan(folder: str | PathLike[str]) -> SavedPlan:
    """Open a folder that `write_plan` or `cf-jax plan` wrote.

    Args:
        folder: Its arrays must be as they were written.

    Returns:
        Its `system`, `setups`, `plan`, `settings` and `coverage`.

    Example:
        >>> read_plan("no-such-folder")
        Traceback (most recent call last):
        cf_jax.errors.InputError: no-such-folder holds no results: it has no settings.json ...
    """

    def unpack(arrays: Mapping[str, np.ndarray]) -> tuple[list[Setup], Plan, Coverage | None]:
        def get(name: str) -> Any:
            array = arrays.get(name)
            return (
                array
                if array is None
                else array.astype(bool if array.dtype == "u1" else array.dtype)[()]
            )

        _, allocation, result = jax.device_get(stored.parts_from(arrays, ...))
        curve = Curve(*(get(f"curve_{name}") for name in Curve._fields))
        fields = {name: get(name) for name in _ARRAYS}
        fields["curve"] = None if curve.on is None else curve
        mapped = Coverage(*(get(f"coverage_{x.name}") for x in dataclasses.fields(Coverage)))
        setups = [outcome.setup for outcome in stored.outcomes_from(arrays)]
        plan = Plan(allocation=allocation, result=result, **fields)
        return setups, plan, None if mapped.uplink_mbps is None else mapped

    system, (setups, plan, coverage), settings = saved(folder, PLAN_FORMAT, unpack)
    return SavedPlan(system, setups, plan, settings, coverage)


def to_dict(setup: Setup, plan: Plan) -> dict[str, Any]:
    """The plan with its names, ready for JSON."""
    record = {"ue": list(setup.ue), "ap": list(setup.ap)}
    record |= {x: plain(y) for x in _ARRAYS if (y := getattr(plan, x)) is not None}
    # A setup with no demand has no bound on its factor.
    record["factor"] = np.where(np.isinf(plan.factor), None, plan.factor).tolist()  # pyright: ignore
    record |= {"uplink_mw": plain(plan.allocation.uplink_mw)}
    record |= {x: plain(getattr(plan.result, x)) for x in ("downlink_mw", "ap_power_mw")}
    if setup.origin.in_degrees:
        record["ap_lon_lat_deg"] = setup.origin.to_degrees(setup.network.ap_xy_m).round(7).tolist()
    curve = plan.curve and {name: plain(array) for name, array in plan.curve._asdict().items()}
    return record | {"curve": curve}


def _arrays(record: Any, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The fields that are not `None`, with 1 and 0 for true and false."""
    arrays = {x: np.asarray(getattr(record, x)) for x in names if getattr(record, x) is not None}
    return {x: y.astype(np.uint8) if y.dtype == bool else y for x, y in arrays.items()}


def _properties(plan: Plan) -> dict[str, dict[str, np.ndarray]]:
    """Each AP's and UE's values. Over many setups they are means, and `met` is a share."""
    by_ap = {name: getattr(plan, name) for name in _BY_AP} | {
        "ap_power_mw": plan.result.ap_power_mw
    }
    kinds = {"ap": by_ap, "ue": {name: getattr(plan, name) for name in _BY_UE}}
    return {
        kind: {x: y.mean(0) if y.ndim > 1 else y for x, y in columns.items() if y is not None}
        for kind, columns in kinds.items()
    }
