"""Timing and reporting for the benchmarks. Each is a module to run, with a small size for tests."""

import argparse
import time
import tracemalloc


def seconds(work, repeats=3):
    """The least wall time of several calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_megabytes(work):
    """The most memory that a call's own allocations hold at once."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def compare(label, ours, theirs):
    """A row with two times and their ratio."""
    ratio = (
        f"{theirs / ours:.3g} times faster"
        if ours < theirs
        else f"{ours / theirs:.3g} times slower"
    )
    return label, f"{ours:.3g} s against {theirs:.3g} s: {ratio}"


def main(measure, parts=None):
    """Print the rows of `measure`, or of the one of `parts` that the command line names."""
    parser = argparse.ArgumentParser(description=measure.__doc__)
    if parts:
        parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--small", action="store_true")
    given = parser.parse_args()
    chosen = parts[given.part] if parts and given.part else measure
    for label, figure in chosen(given.small):
        print(f"{label}: {figure}", flush=True)
