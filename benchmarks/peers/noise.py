"""Prints the Laplace rates of three libraries, in values per second, as JSON."""

import json
import time
from collections.abc import Callable
from importlib.metadata import version

import numpy as np
import opendp.prelude as dp
from diffprivlib.mechanisms import Geometric, Laplace
from pydp.algorithms.numerical_mechanisms import LaplaceMechanism

COUNT = 30_000


def rate(work: Callable[[], object]) -> float:
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return COUNT / min(seconds)


def best_rates() -> dict[str, float]:
    """Each library gets the faster of its integer and its floating-point mechanism."""
    dp.enable_features("contrib")
    integers = np.random.default_rng(0).integers(0, 801, COUNT).tolist()
    floats = [float(value) for value in integers]
    google = LaplaceMechanism(epsilon=1.0, sensitivity=800.0)
    ibm, ibm_integer = (
        Laplace(epsilon=1.0, sensitivity=800),
        Geometric(epsilon=1.0, sensitivity=800),
    )
    vector, integer_vector = (
        dp.m.make_laplace(dp.vector_domain(domain), dp.l1_distance(T=kind), 800.0)
        for domain, kind in (
            (dp.atom_domain(T=float, nan=False), float),
            (dp.atom_domain(T=int), int),
        )
    )
    ways = {
        "python-dp": (
            lambda: [*map(google.add_noise, floats)],
            lambda: [*map(google.add_noise, integers)],
        ),
        "diffprivlib": (
            lambda: [*map(ibm.randomise, floats)],
            lambda: [*map(ibm_integer.randomise, integers)],
        ),
        "opendp": (lambda: vector(floats), lambda: integer_vector(integers)),
    }
    return {f"{name} {version(name)}": max(map(rate, own)) for name, own in ways.items()}


if __name__ == "__main__":
    print(json.dumps(best_rates()))
