"""The folder of compiled programs."""

import os
import sys
import warnings
import zlib
from types import SimpleNamespace

import pytest

from cf_jax.cli import cache
from tests.support import output_of, start

COMPILE = """
import argparse, sys, jax, cf_jax
from cf_jax.cli import runtime
runtime.start(argparse.Namespace(seed=0), cf_jax.System())
print(jax.jit(lambda x: x + 1)(1.0))
cf_jax.models.read_card("edge")
assert "flax" not in sys.modules, "a cached command must not wait for Flax"
"""


def test_half_an_entry_of_the_cache_is_written_again(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    output_of(start("-c", COMPILE, CF_JAX_CACHE=str(tmp_path)))
    (entry,) = (tmp_path / "compiled").iterdir()
    size = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: size // 2])
    sibling = entry.with_name(f"{entry.name.split('-')[0]}-0-cache")
    sibling.write_bytes(zlib.compress(b"another shape of the same function"))
    assert output_of(start("-c", COMPILE, CF_JAX_CACHE=str(tmp_path))) == "2.0\n"
    assert entry.stat().st_size > 0.9 * size
    assert sibling.exists()


def test_the_cache_keeps_what_was_last_used(tmp_path, monkeypatch):
    paths = [tmp_path / x for x in ("compiled/a-cache", "traced/b", "compiled/c-cache", "mine")]
    for age, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(bytes(100))
        os.utime(path, (1e9 - age, 1e8 + age))
    monkeypatch.setenv("CF_JAX_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_CACHE_BYTES", 250)
    with warnings.catch_warnings():
        cache.use_cache()
    assert [path.exists() for path in paths] == [True, True, False, True]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("shared", [".", "mine", "mine/compiled"])
def test_a_folder_that_others_can_write_is_not_used(shared, tmp_path, monkeypatch):
    monkeypatch.setenv("CF_JAX_CACHE", str(tmp_path / "mine"))
    assert cache.cache_folder() == tmp_path.resolve() / "mine"
    (tmp_path / shared).chmod(0o777)
    with pytest.warns(UserWarning, match="other users can write"):
        assert cache.cache_folder() is None


def test_an_entry_packed_with_zstd_is_deleted_only_if_damaged(tmp_path, monkeypatch):
    """zstd is optional, so a stand-in has its first four bytes."""
    codec = SimpleNamespace(decompress=lambda x: zlib.decompress(x[4:]), ZstdError=zlib.error)
    monkeypatch.setitem(sys.modules, "compression.zstd", codec)
    entry = b"\x28\xb5\x2f\xfd" + zlib.compress(os.urandom(1000))
    for name, content in {"f-1": entry, "f-2": entry[:500], "g-1": entry[:500]}.items():
        (tmp_path / f"jit_{name}-cache").write_bytes(content)
    cache._drop_damaged(tmp_path, "Error reading persistent compilation cache entry for 'jit_f'")
    assert sorted(os.listdir(tmp_path)) == ["jit_f-1-cache", "jit_g-1-cache"]
