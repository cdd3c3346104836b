"""Flax's `nnx`, or one line that says why it does not import and what cures that."""

from importlib.metadata import version

try:
    from flax import nnx
except (ImportError, AttributeError, TypeError) as error:
    if isinstance(error, ModuleNotFoundError) and error.name == "flax":
        raise
    # Flax uses JAX's internals, and states no upper bound on JAX's version.
    raise ImportError(
        f"flax {version('flax')} does not work with jax {version('jax')}: "
        "run `pip install --upgrade flax`, then restart Python",
        name="flax",
    ) from error

__all__ = ["nnx"]
