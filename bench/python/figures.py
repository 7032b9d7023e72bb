"""Figures from interleaved rounds, with no more digits than the noise allows."""

import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable


def rounded(figure: float) -> str:
    """To two significant digits."""
    value = float(f"{figure:.2g}")
    return f"{value:,.0f}" if value >= 10 else f"{value:#.2g}"


def medians(
    names: list[str], rounds: int, measure: Callable[[str], Iterable[tuple[str, float]]]
) -> dict[str, dict[str, float]]:
    """By workload and then by name. Each round starts with another of the names."""
    samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for number in range(rounds):
        print(f"round {number + 1} of {rounds}", file=sys.stderr)
        first = number % len(names)
        for name in names[first:] + names[:first]:
            for workload, micros in measure(name):
                samples[workload][name].append(micros)
    return {
        workload: {name: statistics.median(times) for name, times in row.items()}
        for workload, row in samples.items()
    }
