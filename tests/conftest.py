import gc
import os
from importlib.metadata import version

# The tests compile hundreds of small programs and run each once, so compiling is what takes the time.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + (" --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""),
)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("MPLBACKEND", "Agg")

import jax
import pytest

jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000)  # tracing makes many objects, and little garbage


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled programs go to one worker: those of a file, or of one `solver` in it."""
    for item in items:
        solver = getattr(item, "callspec", None) and item.callspec.params.get("solver")
        item.add_marker(pytest.mark.xdist_group(f"{item.path.stem}.{solver}" if solver else item.path.stem))


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run under JAX's default types, and under x64."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def _drop_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield
