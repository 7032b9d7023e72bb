"""Times ringcache beside its Python peers, and prints two Markdown tables.

Each round gives every store a new directory, sets every key once, and gets and checks every key in
another order. The stores take turns in a round, so that a slow spell falls on them all.
"""

import argparse
import gc
import platform
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import memoized
import objects
from figures import rounded
from stores import STORES, Pairs

KEY_LEN = 16


def micros_each(action: Callable[[Pairs], None], pairs: Pairs) -> float:
    gc.collect()
    started = time.perf_counter()
    action(pairs)
    return (time.perf_counter() - started) / len(pairs) * 1e6


def measure(name: str, writes: Pairs, reads: Pairs, parent: Path | None) -> tuple[float, float]:
    # Room to spare, so that nothing is evicted and every get must hit.
    size = max(64 << 20, 4 * sum(len(key) + len(value) + 32 for key, value in writes))
    if name == "diskcache-rs":
        writes, reads = ([(key.decode(), value) for key, value in it] for it in (writes, reads))
    with (
        tempfile.TemporaryDirectory(dir=parent) as directory,
        STORES[name](Path(directory), size) as store,
    ):
        return micros_each(store.set_each, writes), micros_each(store.get_each, reads)


def cells(samples: list[float], ours: list[float]) -> str:
    median = statistics.median(samples)
    ratio = median / statistics.median(ours)
    spread = f"{rounded(min(samples))} to {rounded(max(samples))}"
    return f"{rounded(median)} ({spread}) | {rounded(ratio)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--entries", type=int, default=50_000)
    parser.add_argument("--value-len", type=int, default=100)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--directory", type=Path, help="where the stores go (default: TMPDIR)")
    options = parser.parse_args()

    source = random.Random(0)
    writes = [
        (source.randbytes(KEY_LEN // 2).hex().encode(), source.randbytes(options.value_len))
        for _ in range(options.entries)
    ]
    # Copied in their new order, so that the loop's own memory misses are not timed as the store's.
    shuffled = source.sample(writes, len(writes))
    reads = [(bytes(bytearray(key)), bytes(bytearray(value))) for key, value in shuffled]

    names = list(STORES)
    sets: dict[str, list[float]] = {name: [] for name in names}
    gets: dict[str, list[float]] = {name: [] for name in names}
    for number in range(options.rounds):
        print(f"round {number + 1} of {options.rounds}", file=sys.stderr)
        first = number % len(names)
        for name in names[first:] + names[:first]:
            set_micros, get_micros = measure(name, writes, reads, options.directory)
            sets[name].append(set_micros)
            gets[name].append(get_micros)

    peers = ("ringcache", "diskcache", "diskcache-rs", "lmdb", "warp-cache", "joblib", "pandas")
    packages = ", ".join(f"{name} {version(name)}" for name in peers)
    print(f"Python {platform.python_version()}, {packages}.")
    print(f"{options.entries:,} keys of {KEY_LEN} bytes, values of {options.value_len} bytes.")
    print(f"Microseconds a call: the median of {options.rounds} rounds, and their range.\n")
    print("| Store | set | Times ringcache's | get | Times ringcache's |")
    print("|---|--:|--:|--:|--:|")
    for name in names:
        set_cells = cells(sets[name], sets["ringcache"])
        print(f"| {name} | {set_cells} | {cells(gets[name], gets['ringcache'])} |")
    print()
    objects.compare(options.rounds, options.directory)
    print()
    memoized.compare(options.rounds, options.directory)


if __name__ == "__main__":
    main()
