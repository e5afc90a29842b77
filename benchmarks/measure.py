"""Seconds and peak memory of a call, and the arguments that all commands take."""

import argparse
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import psutil

LEVELS = np.arange(1, 100) / 100


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Return a call's result and its wall-clock seconds."""
    start = time.perf_counter()
    return function(*arguments), time.perf_counter() - start


def resident_gib() -> float:
    """Return the memory that this process and its workers hold."""
    total, me = 0, psutil.Process()
    for process in [me, *me.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += process.memory_info().rss
    return total / 2**30


def profiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """Return a call's result, its seconds, and the peak GiB sampled during it."""
    samples, done = [resident_gib()], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            samples.append(resident_gib())

    threading.Thread(target=watch, daemon=True).start()
    try:
        return *timed(function, *arguments), max(*samples, resident_gib())
    finally:
        done.set()


def in_a_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the result of a call that finds no imports done, and no memory in use."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def make_parser(
    description: str | None, sets: Sequence[str]
) -> argparse.ArgumentParser:
    """Return a parser of the data directory, the sets and the place for results."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "data_dir", type=Path, help="holds NAME.csv.gz, with a column y"
    )
    parser.add_argument("--sets", nargs="+", default=sets, help="sets or suites")
    parser.add_argument("--splits", type=int, help="default: 5, or 1 for a large set")
    parser.add_argument("--most-splits", type=int, help="a limit on that default")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("results"))
    return parser
