import gc
import os
import shutil
import tempfile

# Before NumPy loads. Two workers fill two cores, where BLAS's threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax

jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    # Compiling is most of the tests' time, so workers and subprocesses share one fresh cache.
    if "CF_JAX_TEST_CACHE" not in os.environ:
        folder = os.environ["CF_JAX_TEST_CACHE"] = tempfile.mkdtemp(prefix="cf-jax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    os.environ["CF_JAX_CACHE"] = os.environ["CF_JAX_TEST_CACHE"]
    # Unoptimised code compiles in half the time, and by the older code generator in a fifth.
    older = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    older *= jax.__version_info__ < (0, 11)
    os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0" + older
    # Tracing makes millions of small objects, and looking for cycles among them is slow.
    gc.set_threshold(200_000, 50, 50)
    os.environ["JAX_PLATFORMS"] = "cpu"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_compilation_cache_dir", os.environ["CF_JAX_CACHE"] + "/compiled")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)
