import gc
import os
import re
import time
from importlib.metadata import version
from pathlib import Path

# The tests compile hundreds of small programs and run each once, so compiling is what takes the time.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    " --xla_llvm_disable_expensive_passes=true"
    + (" --xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""),
)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin, on the other workers' cores

import jax
import pytest

from jaxdqn._jax import compiled

jax.config.update("jax_enable_x64", True)
gc.set_threshold(200_000)  # tracing makes many objects, and little garbage


def pytest_addoption(parser):
    parser.addoption("--deadline", type=int, help="skip the tests not begun by this Unix time")
    parser.addoption("--first-file", type=int, default=0, help="begin at this file, counting round them")


def pytest_runtest_setup(item):
    if (deadline := item.config.getoption("deadline")) and time.time() > deadline:
        pytest.skip("past the deadline")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Tests that share compiled programs go to one worker: those of a file, or of one `solver` in it."""
    files = list(dict.fromkeys(item.path for item in items))
    items.sort(key=lambda item: (files.index(item.path) - config.getoption("first_file")) % len(files))
    for item in items:
        case = getattr(item, "callspec", None)
        solver = case and case.params.get("solver")
        item.add_marker(pytest.mark.xdist_group(f"{item.path.stem}.{solver}" if solver else item.path.stem))
        slow = item.get_closest_marker("slow")
        if not slow or (case and "unless" in slow.kwargs and re.search(slow.kwargs["unless"], case.id)):
            item.add_marker(pytest.mark.quick)


def pytest_collection_finish():
    gc.freeze()


def pytest_sessionfinish():
    gc.freeze()  # pytest collects garbage at exit, which takes long after so many traces


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run under JAX's default types, and under x64."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture(autouse=True)
def _stay_within_the_limit_on_memory_mappings():
    """Each compiled kernel takes a few, and Linux allows 65530. Until then, tests share their programs."""
    began, mappings = time.monotonic(), Path("/proc/self/maps")
    yield
    may_have_compiled = time.monotonic() - began > 0.3
    if may_have_compiled and mappings.exists() and mappings.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def untested_jax(monkeypatch):
    """Pretend that JAX is of a later release, and keep the programs of the two apart."""
    monkeypatch.setattr(jax, "__version_info__", (0, 99, 0))
    compiled._kept.cache_clear()
    yield
    compiled._kept.cache_clear()


@pytest.fixture(params=["tested", pytest.param("untested", marks=pytest.mark.slow)])
def either_path(request):
    if request.param == "untested":
        request.getfixturevalue("untested_jax")
