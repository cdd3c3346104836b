"""What cf-jax raises and warns with."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause; the command line exits with 2."""


class RangeWarning(UserWarning):
    """A learned policy or a channel model is used outside the range that it was made for."""
