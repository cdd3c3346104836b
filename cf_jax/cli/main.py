"""`cf-jax`: parse the arguments, run a command, and turn bad input into a short message."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cf_jax import InputError
from cf_jax.cli.arguments import build_parser, system_from


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"cf-jax: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            system = system_from(args)
            # Only now, so that `--help` and a mistyped flag need not wait for JAX.
            from cf_jax.cli import runtime

            runtime.start(args, system)
            importlib.import_module(f"cf_jax.cli.{args.command}").run(args, system)
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        print(f"cf-jax: error: {error}", file=sys.stderr)
        return 2
    except ImportError as error:
        if error.name != "flax":
            raise
        print(f"cf-jax: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("cf-jax: interrupted", file=sys.stderr)
        return 130
    return 0
