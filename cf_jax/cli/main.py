"""`cf-jax`: parse the arguments, run a command, and turn bad input into a short message."""

import atexit
import functools
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Sequence

from cf_jax import InputError
from cf_jax.cli.arguments import build_parser, system_from

_NEW_OBJECTS_PER_COLLECTION = 1_000_000


def _warner() -> Callable[..., None]:
    """Shows each warning once, in one line."""
    say = functools.cache(lambda text: print(f"cf-jax: warning: {text}", file=sys.stderr))
    return lambda message, *_, **__: say(str(message))


def _flush() -> None:
    """If standard output has failed, Python would try again as it exits, and return 120."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    if argv is None:
        # The process is ours. Importing and tracing make a million objects that stay alive, and
        # Python would scan them again and again, and once more as it exits.
        gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)
        atexit.register(gc.freeze)
    args = build_parser().parse_args(argv)
    try:
        if sys.stdout is None:
            raise InputError("standard output is closed")
        with warnings.catch_warnings():
            warnings.showwarning = _warner()
            system = system_from(args)
            # Only now, so that `--help` and a mistyped flag need not wait for JAX.
            from cf_jax.cli import runtime

            runtime.start(args, system)
            try:
                importlib.import_module(f"cf_jax.cli.{args.command}").run(args, system)
            finally:
                _flush()
    except BrokenPipeError:
        # The reader has left, as `head` does.
        return 1
    except (InputError, OSError) as error:
        print(f"cf-jax: error: {error}", file=sys.stderr)
        return 2
    except ImportError as error:
        if error.name != "flax":
            raise
        print(f"cf-jax: error: {error}", file=sys.stderr)
        return 2
    except (MemoryError, RuntimeError) as error:
        # JAX has one type for all that fails as a program runs, and starts with the status.
        if not (isinstance(error, MemoryError) or str(error).startswith("RESOURCE_EXHAUSTED")):
            raise
        print(f"cf-jax: error: out of memory: take a smaller size ({error})", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("cf-jax: interrupted", file=sys.stderr)
        return 130
    return 0
