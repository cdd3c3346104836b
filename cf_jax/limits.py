"""Default sizes and size limits. Past a limit we refuse at once, before memory runs out."""

import numbers

from cf_jax.errors import InputError

# Equal, so that one compiled simulator serves both in `allocate`.
SOLVER_DRAWS = SCORE_DRAWS = 1000

MAX_UES = 4096
MAX_APS = 4096
# Each link holds several N x N matrices.
MAX_CORRELATION_ENTRIES = 2**25
# Distributed operation keeps statistics of every UE for each UE, or each place, at each AP.
MAX_LOCAL_ENTRIES = 2**26
MAX_CHANNEL_ENTRIES = 2**27
MAX_DRAWS = 10**7
MAX_NETWORKS = 10**6
MAX_STEPS = 10**6
# Steps x UEs x APs.
MAX_TRACK_ENTRIES = 2**27
MAX_SEED = 2**32 - 1


def check_count(name: str, value: object, most: int, least: int = 1) -> None:
    """Refuse anything but a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; got {value!r}")
    if int(value) > most:
        raise InputError(f"{name} is {int(value):,}, past the limit of {most:,}")


def check_size(num_ues: int, num_aps: int, antennas: int) -> None:
    """Refuse a network that is empty or past a limit."""
    check_count("the number of UEs", num_ues, MAX_UES)
    check_count("the number of APs", num_aps, MAX_APS)
    check_count("UEs x APs x antennas^2", num_ues * num_aps * antennas**2, MAX_CORRELATION_ENTRIES)


def too_large_to_solve(operation: str, num_ues: int, num_aps: int) -> bool:
    """Whether a network is past the solvers' limit in distributed operation. It can be scored."""
    return operation == "distributed" and num_ues**2 * num_aps > MAX_LOCAL_ENTRIES
