"""The user's training data: fixed networks, a survey, a function of a key, or a site.

Each step's batch is made here and is an argument of the compiled step. So the data need not fit on
a device, and a batch depends only on the seed and the step, which is all that resuming needs.
"""

import functools
import hashlib
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cf_jax.channel.network import Network, only_ues
from cf_jax.channel.stacks import stacks_by_size
from cf_jax.errors import InputError
from cf_jax.limits import check_count
from cf_jax.models.config import Config
from cf_jax.models.fit import OVERRIDES
from cf_jax.parts import naming
from cf_jax.policies.knowledge import Knowledge
from cf_jax.sites.site import Site
from cf_jax.system import System, part_name
from cf_jax.training.sampling import BATCHES, HELD_OUT, Size, stream, validation_size

VALIDATION_NETWORKS = 24


class Data:
    """Training and validation networks, as stacks of NumPy arrays.

    Attributes:
        name: Stored with the run. Other data has another name, or another `fingerprint`.
        sizes: Those of the networks; `None` if the run chooses K.
        places: `[network, ap, 2]` and `[network, ue, 2]` positions that are typical, if any.
        hardware: The networks' fields that override the System's.
    """

    name: str
    sizes: tuple[Size, ...] | None = None
    places: tuple[Any, Any]
    fingerprint: tuple[float, ...] = ()
    hardware: tuple[str, ...] = ()

    def batch(self, config: Config, step: int) -> Network:
        """The networks of one step."""
        size = config.sizes[step % len(config.sizes)]
        return self._draw(_keys(np.uint32(config.seed), BATCHES, step, config.batch_size), size)

    def validation(self, config: Config) -> Network:
        """Networks that no step sees."""
        keys = _keys(np.uint32(config.seed), HELD_OUT, 0, VALIDATION_NETWORKS)
        return self._draw(keys, validation_size(config))

    def _draw(self, keys: jax.Array, size: Size) -> Network:
        raise NotImplementedError


def data_from(system: System, networks: Any, site: Any, num_ues: Any = None) -> Data | None:
    """The data that `train`'s arguments give, checked; `None` if the task is to draw its own."""
    if site is not None and networks is not None:
        raise InputError("give networks or a site to draw them on, not both")
    if site is not None:
        if not isinstance(site, Site):
            got = type(site).__name__
            raise InputError(f"site must come from fit_site, random_site or load_site; got {got}")
        return _OnSite(site)
    if callable(networks):
        return _Function(system, networks)
    if isinstance(networks, Network | Iterable) and not isinstance(networks, str):
        return _from_stacks(_checked_stacks(system, networks), num_ues)
    if networks is not None:
        raise InputError(
            "networks must be a list of networks, a stack of them or a function of a key; got "
            f"{type(networks).__name__}"
        )
    return None


def _from_stacks(stacks: dict[Size, Network], num_ues: Any) -> Data:
    (size, stack), *others = stacks.items()
    if others or len(stack.gain_db) > 1:
        return _Fixed(stacks)
    counts = [size[0]] if num_ues is None else np.atleast_1d(num_ues).tolist()
    if counts != [size[0]]:
        return _Survey(size, stack, counts)
    warnings.warn(
        "with one network, validation sees only what training sees. If its UEs are the points of "
        "a survey, give num_ues: each training network is then that many of them",
        stacklevel=4,
    )
    return _Fixed(stacks)


@functools.partial(jax.jit, static_argnums=(1, 3))
def _keys(seed: Any, name: int, step: Any, count: int) -> jax.Array:
    return jax.random.split(jax.random.fold_in(stream(seed, name), step), count)


def _checked_stacks(system: System, networks: Any) -> dict[Size, Network]:
    stacks = {}
    for numbers, stack in stacks_by_size(system, networks):
        if len(absent := np.argwhere((stack.gain_db == -np.inf).all(2))):
            raise InputError(
                f"UE {absent[0, 1]} of network {numbers[absent[0, 0]]} (counting from 0) has no "
                "link, so no allocation could serve it: leave it out with without_ues"
            )
        stacks[(*stack.gain_db.shape[1:], stack.ap_xy_m is not None)] = stack
    return dict(sorted(stacks.items()))


def _hardware(stacks: Collection[Network]) -> tuple[str, ...]:
    return tuple(x for x in OVERRIDES if any(getattr(stack, x) is not None for stack in stacks))


def _rows(stack: Network, index: Any) -> Network:
    return jax.tree.map(lambda leaf: leaf[index], stack)


class _OnSite(Data):
    def __init__(self, site: Site) -> None:
        self.site, self.name = site, f"a site (SHA-256 {site.digest()[:16]})"
        self.places = site.ap_xy_m[None], site.places()[None]

    def _draw(self, keys: jax.Array, size: Size) -> Network:
        return jax.device_get(_on_site(keys, self.site, size[0]))


@functools.partial(jax.jit, static_argnums=2)
def _on_site(keys: jax.Array, site: Site, num_ues: int) -> Network:
    """A fitted map is not the truth, so each gain gets an error of the map's uncertainty."""

    def one(key: jax.Array) -> Network:
        place_key, error_key = jax.random.split(key)
        return Knowledge(site).possible(error_key, site.random_network(place_key, num_ues))

    return jax.vmap(one)(keys)


class _Function(Data):
    """It is compiled if it can be traced, and is otherwise called for each network."""

    def __init__(self, system: System, function: Callable[[jax.Array], Any]) -> None:
        self.system, self.function, self.compiled = system, function, None
        self.name = f"the networks function {part_name(function)}"
        keys = jax.random.split(jax.random.key(0), VALIDATION_NETWORKS)
        first = self._draw(keys, None)
        self.places, self.hardware = (first.ap_xy_m, first.ue_xy_m), _hardware([first])
        self.fingerprint = _some_values(_rows(first, slice(2)))
        compiled = jax.jit(jax.vmap(self._one))
        try:
            # One that draws with NumPy's own generator can be traced, but then repeats itself.
            traced = _some_values(_rows(jax.device_get(compiled(keys)), slice(2)))
        except (InputError, TypeError, IndexError):
            return
        if np.allclose(traced, self.fingerprint, 1e-3, 1e-3):
            self.compiled = compiled

    def _one(self, key: jax.Array) -> Any:
        network = self.function(key)
        return getattr(network, "network", network)

    def _draw(self, keys: jax.Array, size: Size | None) -> Network:
        if self.compiled is not None:
            return jax.device_get(self.compiled(keys))
        try:
            with naming("networks function", self.function):
                stacks = _checked_stacks(self.system, [self._one(key) for key in keys])
        except InputError as error:
            raise (
                error if self.name in str(error) else InputError(f"{self.name}: {error}")
            ) from None
        self.sizes = self.sizes or tuple(stacks)[:1]
        if tuple(stacks) != self.sizes:
            raise InputError(f"{self.name} gives networks that differ in K or L: give a list")
        return stacks[self.sizes[0]]


def _some_values(stack: Network) -> tuple[float, ...]:
    """A few numbers of each array. Unlike a hash, they still match after rounding."""
    values = []
    for leaf in jax.tree.leaves(stack):
        flat = np.abs(leaf[np.isfinite(leaf)]).astype(float)
        values += [flat.mean(), flat.std(), *flat[:: len(flat) // 4 + 1]]
    return tuple(map(float, values))


def _digest(stacks: Iterable[Network]) -> str:
    digest = hashlib.sha256()
    for stack in stacks:
        for name, array in vars(stack).items():
            if array is not None:
                single = array.astype(jnp.complex64 if array.dtype.kind == "c" else jnp.float32)
                digest.update(f"{name}{array.shape}".encode() + single.tobytes())
    return digest.hexdigest()[:16]


class _Survey(Data):
    """One large network, of whose UEs each sample takes K. A fifth of the UEs are held out."""

    def __init__(self, size: Size, stack: Network, num_ues: list[int]) -> None:
        self.network, self.points, self.hardware = _rows(stack, 0), size[0], _hardware([stack])
        for count in num_ues:
            check_count(
                f"num_ues, at most half of {self.points:,} points,", count, self.points // 2
            )
        self.sizes = tuple((count, *size[1:]) for count in num_ues)
        self.held_out = max([self.points // 5, *num_ues])
        self.name = f"a survey of {self.points:,} points (SHA-256 {_digest([stack])})"
        self.places = stack.ap_xy_m, stack.ue_xy_m

    def batch(self, config: Config, step: int) -> Network:
        pool = _shuffled(self.points, config.seed, 0)[self.held_out :]
        num_ues = config.sizes[step % len(config.sizes)][0]
        return self._choose([config.seed, BATCHES, step], pool, num_ues, config.batch_size)

    def validation(self, config: Config) -> Network:
        pool = _shuffled(self.points, config.seed, 0)[: self.held_out]
        num_ues = validation_size(config)[0]
        return self._choose([config.seed, HELD_OUT], pool, num_ues, VALIDATION_NETWORKS)

    def _choose(self, seed: list[int], pool: np.ndarray, num_ues: int, count: int) -> Network:
        random = np.random.RandomState(seed)
        chosen = [only_ues(self.network, random.choice(pool, num_ues, False)) for _ in range(count)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)


class _Fixed(Data):
    """Some of the commonest size are held out. Each epoch takes the others in a new order."""

    def __init__(self, stacks: dict[Size, Network]) -> None:
        self.stacks, self.hardware = stacks, _hardware(stacks.values())
        counts = {size: len(stack.gain_db) for size, stack in self.stacks.items()}
        self.sizes, self.commonest = tuple(counts), max(counts, key=lambda size: counts[size])
        self.held_out = min(-(-counts[self.commonest] // 5), VALIDATION_NETWORKS)
        self.name = f"{sum(counts.values()):,} networks (SHA-256 {_digest(stacks.values())})"
        self.places = self.stacks[self.commonest].ap_xy_m, self.stacks[self.commonest].ue_xy_m

    def batch(self, config: Config, step: int) -> Network:
        turn, index = divmod(step, len(config.sizes))
        stack = self.stacks[config.sizes[index]]
        pool = _shuffled(len(stack.gain_db), config.seed, 0)
        # A single network has to serve for both.
        if config.sizes[index] == self.commonest and len(pool) > 1:
            pool = pool[self.held_out :]
        places = (divmod(turn * config.batch_size + i, len(pool)) for i in range(config.batch_size))
        chosen = [_shuffled(len(pool), config.seed, 1 + epoch)[place] for epoch, place in places]
        return _rows(stack, pool[chosen])

    def validation(self, config: Config) -> Network:
        stack = self.stacks[self.commonest]
        return _rows(stack, _shuffled(len(stack.gain_db), config.seed, 0)[: self.held_out])


@functools.lru_cache(32)
def _shuffled(count: int, seed: int, epoch: int) -> np.ndarray:
    """By NumPy's older generator, whose numbers no version changes."""
    return np.random.RandomState([seed, epoch % 2**32]).permutation(count)
