"""Tiny tasks from Python. Arguments: a mode, and how many tasks, repeats and workers."""

import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor


def mix(seed: int) -> int:
    product = (seed + 1) * 0x9E3779B97F4A7C15 % 2**64
    return product ^ (product >> 32)


def way(mode: str, pool: ProcessPoolExecutor, count: int) -> Callable[[], Iterable[object]]:
    if mode == "call":
        return lambda: (pool.submit(mix, index).result() for index in range(count))
    if mode == "map":
        return lambda: pool.map(mix, range(count), chunksize=1000)

    import exact

    texts = [str(mix(index)) for index in range(count)]
    if mode == "module":
        return lambda: (exact.power(text, 1) for text in texts)
    return lambda: (pool.submit(exact.power_in_place, text, 1).result() for text in texts)


def main(mode: str, count: int, repeats: int, workers: int) -> None:
    with ProcessPoolExecutor(workers) as pool:
        run = way(mode, pool, count)
        for _ in sys.stdin:
            start = time.perf_counter_ns()
            values = [value for _ in range(repeats) for value in run()]
            print(time.perf_counter_ns() - start, *values, flush=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
