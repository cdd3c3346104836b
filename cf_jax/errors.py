"""What cf-jax raises and warns with."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause; the command line exits with 2."""


class RangeWarning(UserWarning):
    """A policy or a channel model meets input that it was not made for, such as a hopeless UE."""
