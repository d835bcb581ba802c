"""Timing, tables and pictures, shared by every benchmark."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

PICTURES = Path(__file__).parent.parent / "docs" / "images"
RESULTS = Path(__file__).parent / "results"


class Timed(NamedTuple):
    output: Any
    seconds: float  # the best warm run
    first_call: float  # tracing and compiling
    cores: float  # processor time over wall time, in the warm runs


def machine() -> str:
    device = jax.devices()[0]
    return (
        f"{device.platform} ({device.device_kind}), {os.cpu_count()} host cores, "
        f"jax {jax.__version__}, Python {platform.python_version()}"
    )


def start(x64: bool = True) -> None:
    jax.config.update("jax_enable_x64", x64)
    print(f"Device: {machine()}\n")


def run_parts(description: str, parts: dict[str, Callable[[], None]]) -> None:
    """Run the parts of a benchmark that `--parts` names, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    start()
    for part in chosen:
        parts[part]()


def timed(function: Callable[..., Any], *inputs: Any, jit: bool = True, seconds: float = 0.5) -> Timed:
    """Compile, then repeat for about `seconds`. A single run longer than that is not repeated."""
    began = time.perf_counter()
    run = jax.jit(function).lower(*inputs).compile() if jit else function
    compiled, busy, times = time.perf_counter(), time.process_time(), []
    while sum(times) < seconds and len(times) < 500:
        before = time.perf_counter()
        output = jax.block_until_ready(run(*inputs))
        times.append(time.perf_counter() - before)
    return Timed(output, min(times), compiled - began, (time.process_time() - busy) / sum(times))


def geometric_mean(ratios: Iterable[float]) -> float:
    logs = np.log(list(ratios))
    return float(np.exp(logs.mean())) if logs.size else float("nan")


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:.3g}" if seconds < 1 else f"{seconds * 1e3:.0f}"


def table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, row by row as the rows are measured."""
    print(f"{title}\n\n| {' | '.join(map(str, header))} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def panels(count: int, width: float = 4.0) -> tuple[Any, Any]:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, count, figsize=(width * count, 3.3), layout="constrained", squeeze=False)
    return figure, axes[0]


def save(figure: Any, name: str) -> None:
    PICTURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(PICTURES / f"{name}.png", dpi=90)
    print(f"Drew docs/images/{name}.png\n")
