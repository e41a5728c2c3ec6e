"""Runs 1,000 inputs, some of them poisoned, on a local Dask cluster: with isolation, and without."""

import logging
import multiprocessing
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction

import exact
from distributed import Client, KilledWorker, LocalCluster

Input = tuple[str, int]

INPUTS = 1000
CRASHES: list[Input] = [("1/0", 1), ("2/0", 1), ("3", 2**40), ("5", 2**40)]
HANGS: list[Input] = [("3", 3 * 10**8)]
# Seconds, after which what has no result counts as unfinished.
PATIENCE = 30


@dataclass
class Report:
    right: int = 0
    wrong: int = 0
    unfinished: int = 0
    # By the type of exception.
    errors: dict[str, int] = field(default_factory=dict)
    # How many of those errors are for inputs that are not poisoned.
    innocent: int = 0
    # How many of Dask's own workers have died.
    restarts: int = 0


def run(power: Callable[[str, int], str], poisons: list[Input]) -> Report:
    inputs = [(f"{number}/7", 20) for number in range(INPUTS - len(poisons))]
    for number, poison in enumerate(poisons):
        inputs.insert(number * INPUTS // len(poisons) + 50, poison)
    cluster = LocalCluster(
        host="127.0.0.1",
        n_workers=2,
        threads_per_worker=2,
        dashboard_address=None,
        silence_logs=logging.CRITICAL,
    )
    with cluster, Client(cluster) as client:
        futures = client.map(power, *zip(*inputs))
        deadline = time.monotonic() + PATIENCE
        report, errors = Report(), Counter[str]()
        for (text, exponent), future in zip(inputs, futures):
            try:
                value = future.result(timeout=max(deadline - time.monotonic(), 0.1))
            except TimeoutError:
                report.unfinished += 1
            except (exact.Crashed, KilledWorker) as error:
                errors[type(error).__name__] += 1
                report.innocent += (text, exponent) not in poisons
            else:
                is_right = value == str(Fraction(text) ** exponent)
                report.right += is_right
                report.wrong += not is_right
        report.errors = dict(errors)
        events = (event for _, event in client.get_events("all"))
        report.restarts = sum(event["action"] == "remove-worker" for event in events)
    # A worker that hangs in GMP can outlast its cluster.
    for worker in multiprocessing.active_children():
        worker.kill()
    return report


def main() -> None:
    for power in [exact.power, exact.power_in_place]:
        began = time.monotonic()
        report = run(power, CRASHES + HANGS)
        print(f"{power.__name__}, {time.monotonic() - began:.0f} s: {report}", flush=True)


if __name__ == "__main__":
    main()
