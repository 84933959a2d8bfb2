"""What the calls around a model cost: rejections, handles, outputs and reading data.

python examples/benchmarks/model_calls.py [--rejections 1000000] [--backend cpp]
"""

import argparse
import ctypes
import resource
import sys
import time

import numpy as np

from stanbounce import Model
from stanbounce.targets.stan import StanTarget

PROGRAM = """data { int N; vector[N] y; }
parameters { real x; }
model { x ~ std_normal(); if (x > 2) reject("x is too large: ", x); }
generated quantities { real z = normal_rng(x, 1); }"""


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def reject(handle, count):
    """Fail `count` evaluations, making the calls that the dynamics make."""
    pointer, native = ctypes.c_void_p, handle.native
    density = ctypes.CFUNCTYPE(ctypes.c_int, pointer, ctypes.c_bool, ctypes.c_bool, *[pointer] * 4)
    density, on_failure = density(native.function), ctypes.CFUNCTYPE(ctypes.c_int, pointer)(native.on_failure)
    point, lp, gradient, message = ctypes.c_double(), ctypes.c_double(), ctypes.c_double(), pointer()
    for index in range(count):
        point.value = 3 + index / 1000
        if not density(native.model, True, True, *map(ctypes.byref, (point, lp, gradient, message))):
            raise SystemExit("The point was not rejected.")
        on_failure(message)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rejections", type=int, default=1_000_000)
    parser.add_argument("--backend", default="stanli")
    options = parser.parse_args()

    def load(size):
        return Model.from_source(PROGRAM, {"N": size, "y": np.linspace(0, 1, size)}, backend=options.backend)

    target = StanTarget(load(0))
    handle = target.open()
    reject(handle, 10_000)
    before = peak_megabytes()
    each = seconds(reject, handle, options.rejections) / options.rejections
    growth = peak_megabytes() - before
    print(f"{options.rejections} rejections: {each * 1e6:.1f} us each, peak memory grew by {growth:.2f} MB")

    target.open()
    print(f"opening a pooled handle: {seconds(target.open) * 1e6:.0f} us")
    points, columns = np.zeros((100_000, 1)), np.arange(2)
    handle.outputs(points[:1], columns, 1, 0)
    print(f"outputs: {seconds(handle.outputs, points, columns, 1, 0) / len(points) * 1e6:.2f} us a draw")
    for size in (100_000, 1_000_000):
        print(f"loading {size} numbers: {seconds(load, size):.2f} s")


if __name__ == "__main__":
    main()
