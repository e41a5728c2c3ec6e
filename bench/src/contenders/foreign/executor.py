"""Tiny tasks on a ProcessPoolExecutor. Arguments: call or map, tasks, repeats, workers."""

import sys
import time
from concurrent.futures import ProcessPoolExecutor


def mix(seed):
    product = (seed + 1) * 0x9E3779B97F4A7C15 % 2**64
    return product ^ (product >> 32)


def main(mode, count, repeats, workers):
    with ProcessPoolExecutor(workers) as pool:
        for _ in sys.stdin:
            values, start = [], time.perf_counter_ns()
            for _ in range(repeats):
                if mode == "call":
                    values += (pool.submit(mix, index).result() for index in range(count))
                else:
                    values += pool.map(mix, range(count), chunksize=1000)
            print(time.perf_counter_ns() - start, *values, flush=True)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
