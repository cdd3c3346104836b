"""What the command line sets up in JAX and the library must not: caches and other hosts."""

import argparse

import jax

from cf_jax import System
from cf_jax.cli import hosts
from cf_jax.cli.cache import use_cache
from cf_jax.limits import MAX_SEED, check_count


def start(args: argparse.Namespace, system: System) -> None:
    """Check the seed, turn on the compilation cache, and join the other hosts, if any."""
    check_count("--seed", args.seed, MAX_SEED, least=0)
    # Source locations serve only a profiler, and slow down tracing and lowering.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    use_cache()
    hosts.join(args, system)
