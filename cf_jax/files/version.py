"""The version of the format in which results are stored."""

from pathlib import Path

from cf_jax.errors import InputError

VERSION = 1
VERSION_VARIABLE = "cf_jax_format"


def check_version(path: Path, version: object) -> None:
    if version != VERSION:
        raise InputError(
            f"{path} is in format {version}, and this cf-jax reads format {VERSION}; upgrade it"
        )
