"""The flags that name a user's files. This module imports no NumPy or JAX, for a fast `--help`."""

import argparse
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cf_jax as cf

if TYPE_CHECKING:
    import numpy as np

    from cf_jax.files import Columns, Setup, Survey, Track

# Each is a keyword of `read_setups`, which checks its value.
_FILES = {
    "aps": "table of AP positions: CSV, TSV, text, .npy, .xlsx or BOOK.xlsx:SHEET",
    "ues": "table of UE positions, in metres or as latitude and longitude",
    "gains": "table of gains in dB, a row for each UE; several files hold one AP each",
    "network": "an .npy, .npz or .mat file with one setup or many, in place of the tables",
}
_OPTIONS = {
    "gain_rows": ("ue|ap", "what a row of the gains is"),
    "gain_unit": ("UNIT", "db, linear, db-over-noise, linear-over-noise or loss-db"),
    "gain_variable": ("NAME", "the variable of --network that holds the gains, or none"),
    "missing": ("VALUE", "a number that marks no measurement, as in --missing=-200; repeatable"),
    "transmit_dbm": ("P", "the table holds received power, from a transmitter of this power"),
    "columns": ("HEADING", "the columns that hold the gains: headings, patterns or numbers"),
    "name_column": ("HEADING", "the column that holds the names; none numbers the rows"),
    "unheard": ("refuse|drop", "what becomes of a UE that no AP hears (default: refuse)"),
    "position_unit": (
        "UNIT",
        "m, km, dm, cm, mm, ft, in, yd, mi, or degrees in the order lat-lon or lon-lat",
    ),
    "decimal": ("point|comma", "the decimal mark, for numbers such as 1,234"),
    "encoding": ("NAME", "the code page of text that is not Unicode, such as cp1251"),
    "aps_format": ("ROLE=COLUMN", "what is what in --aps, as in ap=1 x=3 y=4 unit=mm"),
    "ues_format": ("ROLE=COLUMN", "the same for --ues, as in time=1 ue=2 lat=3 lon=4"),
    "gains_format": ("ROLE=COLUMN", "the same for the gains: ue=1 ap=2 gain=3, or axes=ap,y,x"),
    "sample": ("N", "keep N random UEs of a large table or radio map"),
}
# Those of `read_track`.
_TRACK_FILES = {
    "aps": _FILES["aps"],
    "ues": "table of time, UE and position, in metres or as latitude and longitude",
    "gains": "table of time, UE and gains in dB: a column for each AP, or a row for each link",
    "network": "an .npy, .npz or .mat file whose setups are the steps",
}
_TRACK_OPTIONS = {
    "time_column": ("HEADING", "the column that holds the times"),
    "frame_rate": ("N", "the times are frames, this many to a second"),
    "max_gap_s": ("S", "a UE is absent between rows further apart (default: five usual gaps)"),
}
# Those of `read_survey`.
_SURVEY_FILES = {
    "aps": _FILES["aps"],
    "gains": "table of positions and gains in dB: a column for each AP, or a row for each link",
    "ues": "table of the points' positions, if --gains has none",
    "network": "an .npz or .mat file with gains and positions, in place of the tables",
}
_SURVEY_OPTIONS = {"no_path": ("VALUE", "a number that marks no path, as in --no-path=-250")}
_ALL_OPTIONS = _OPTIONS | _TRACK_OPTIONS | _SURVEY_OPTIONS
_FOR_ALL = [name for name in _OPTIONS if name not in ("unheard", "sample")]
_PARSING: dict[str, dict[str, Any]] = {
    "gains": {"nargs": "+"},
    "columns": {"nargs": "+", "action": "extend"},
    "missing": {"type": float, "action": "append"},
    "no_path": {"type": float, "action": "append"},
    "transmit_dbm": {"type": float},
    "sample": {"type": int},
    **{f"{kind}s_format": {"nargs": "+", "action": "extend"} for kind in ("ap", "ue", "gain")},
    "max_gap_s": {"type": float},
    "frame_rate": {"type": float},
}


def flag(name: str) -> str:
    """The flag for a keyword or a field."""
    return "--" + name.replace("_", "-")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags for files, and those that settle what a file leaves open."""
    files = parser.add_argument_group("your own network")
    for name, about in _FILES.items():
        files.add_argument(flag(name), metavar="FILE", help=about, **_PARSING.get(name, {}))
    add_options(parser, _OPTIONS)


def add_track_arguments(parser: argparse.ArgumentParser) -> None:
    """The same for a track."""
    files = parser.add_argument_group("your own track")
    for name, about in _TRACK_FILES.items():
        files.add_argument(flag(name), metavar="FILE", help=about)
    add_options(parser, [*_TRACK_OPTIONS, *_FOR_ALL])


def add_survey_arguments(parser: argparse.ArgumentParser) -> None:
    """The same for a survey."""
    files = parser.add_argument_group("your survey, drive test or ray tracer's map")
    for name, about in _SURVEY_FILES.items():
        files.add_argument(flag(name), metavar="FILE", help=about, **_PARSING.get(name, {}))
    add_options(parser, [*_SURVEY_OPTIONS, *_FOR_ALL])


def add_options(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    """Add some of the flags that settle what a file leaves open."""
    options = parser.add_argument_group("when a file is ambiguous (a message says which to give)")
    for name in names:
        metavar, about = _ALL_OPTIONS[name]
        options.add_argument(flag(name), metavar=metavar, help=about, **_PARSING.get(name, {}))


def read(
    args: argparse.Namespace, system: cf.System, site: Any = None, name_unused: bool = True
) -> "list[Setup] | None":
    """The setups in the files that `args` names, or `None` if it names none. Says what it read.

    A `site` stands in for `--aps`.
    """
    if not (given := _given(args, "--aps and --ues, --gains, or --network", site)):
        return None
    setups = cf.files.read_setups(system, seed=vars(args).get("seed", 0), **given)
    print(f"cf-jax: read {_summary(setups)}", file=sys.stderr)
    if name_unused:
        _name_unused(setups[0].ap_columns, setups[0].ue_columns)
    return setups


def _name_unused(*tables: "Columns | None") -> None:
    for unused in tables:
        if unused and (headings := unused.headings):
            names = ", ".join(f"{heading[:60]!r}" for heading in headings[:50])
            names += f" and {len(headings) - 50:,} more" * (len(headings) > 50)
            print(f"cf-jax: {unused.source}: did not use column {names}", file=sys.stderr)


def _summary(setups: "list[Setup]") -> str:
    import numpy as np

    first, gain_db = setups[0], np.stack([setup.network.gain_db for setup in setups])
    known = gain_db[np.isfinite(gain_db)]
    return (
        f"{len(setups):,} setups of " * (len(setups) > 1)
        + f"{len(first.ue):,} UEs and {len(first.ap):,} APs ({first.read_as}): "
        + f"{'path ' * first.positions_only}gains from {known.min():.1f} to {known.max():.1f} dB, "
        + f"{gain_db.size - known.size:,} of {gain_db.size:,} links missing"
    )


def read_track(args: argparse.Namespace, system: cf.System, site: Any = None) -> "Track | None":
    """`read` for a track."""
    import numpy as np

    if not (given := _given(args, "--aps and --ues, --gains, or --network", site)):
        return None
    track = cf.files.read_track(system, step_s=args.step_s, **given)
    gain_db = np.asarray(track.network.gain_db)
    known, crowd = gain_db[np.isfinite(gain_db)], np.isfinite(gain_db).any(2).sum(1)
    print(
        f"cf-jax: read {len(crowd):,} steps over {track.time_s[-1]:,g} s, of {len(track.ue):,} UEs "
        f"({crowd.min():,} to {crowd.max():,} at a time) and {len(track.ap):,} APs "
        f"({track.read_as}): {'path ' * track.positions_only}gains from {known.min():.1f} to "
        f"{known.max():.1f} dB",
        file=sys.stderr,
    )
    _name_unused(track.ap_columns, track.ue_columns)
    return track


def read_survey(args: argparse.Namespace, system: cf.System) -> "Survey | None":
    """`read` for a survey."""
    import numpy as np

    if not (given := _given(args, "--aps and --gains, or --network")):
        return None
    survey = cf.files.read_survey(system, **given)
    gain_db, known = survey.gain_db, np.isfinite(survey.gain_db)
    low, high = gain_db.min(where=known, initial=0), gain_db.max(where=known, initial=-np.inf)
    print(
        f"cf-jax: read {len(gain_db):,} points and {len(survey.ap):,} APs ({survey.read_as}): "
        f"gains from {low:.1f} to {high:.1f} dB; of {gain_db.size:,} links, "
        f"{np.isnan(gain_db).sum():,} not measured and {np.isinf(gain_db).sum():,} with no path",
        file=sys.stderr,
    )
    _name_unused(survey.ap_columns)
    return survey


def read_aps(args: argparse.Namespace) -> "np.ndarray | None":
    """The positions in the table of `--aps`, or `None` if `args` names none."""
    given = _given(args, "--aps")
    known = {"aps", "aps_format", "position_unit", "decimal", "encoding"}
    if other := sorted(given.keys() - known):
        raise cf.InputError(f"{flag(other[0])} has no effect on a table of APs alone")
    return cf.files.read_ap_positions(**given) if given else None


def _given(args: argparse.Namespace, files: str, site: Any = None) -> dict[str, Any]:
    given = {name: vars(args).get(name) for name in (*_FILES, *_ALL_OPTIONS)}
    given = {name: value for name, value in given.items() if value is not None}
    if given and not given.keys() & _FILES.keys():
        raise cf.InputError(f"{flag(next(iter(given)))} describes a file; give {files}")
    if site is not None and "ues" in given:
        given.setdefault("aps", site)
    return given
