"""Compiled calls into a BridgeStan library: the loop that writes outputs, and wrappers of the density."""

import ctypes
import math
import re
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from stanbounce.compilation.decorators import Floats, Integers, call_c, compiled, compiled_entry
from stanbounce.compilation.vectors import dot
from stanbounce.stan.backends.bridgestan import Instance
from stanbounce.targets.native import floats_at

NO_RANDOMNESS, OVERWRITE_STATE, CONSTRUCT = range(3)  # How each draw gets its own random stream.

# Stan's generator is MIXMAX: 17 numbers modulo a prime, followed in memory by their sum and a counter.
_STATE_WORDS = 17
_PRIME = 2**61 - 1
_GOLDEN = 0x9E3779B97F4A7C15


class Writer(NamedTuple):
    """What `write_outputs` needs of a library, as addresses and flags."""

    constrain: int
    rng_construct: int
    rng_destruct: int
    model: int
    rng: int
    reseeding: int
    generated: bool  # Whether to run generated quantities.
    shortcut_function: int = 0  # Those of a `DirectModel`, which is tried first.
    shortcut_model: int = 0
    transformed: bool = True  # Whether to run transformed parameters.


def generator_state(instance: Instance, rng: int) -> Any:
    """A view of the generator's numbers and their sum, or None if it is not laid out as expected.

    Constructing a generator takes about 25 microseconds, far more than a draw of a small model, because it
    skips ahead in one long sequence. Any 17 numbers that are not all zero are as good a place to start.
    """
    info = instance.text("model_info")
    version = re.search(r"^Stan version: (\d+)\.(\d+)", info, re.MULTILINE)
    if not (info.startswith("stanli") or (version and (int(version[1]), int(version[2])) >= (2, 35))):
        return None
    words = (ctypes.c_uint64 * (_STATE_WORDS + 1)).from_address(rng)
    *state, total = words
    counter = ctypes.c_int.from_address(rng + ctypes.sizeof(words)).value
    if (
        max(state) > _PRIME
        or not 0 < sum(state) % _PRIME == total % _PRIME
        or not 0 <= counter <= _STATE_WORDS
    ):
        return None
    return np.ctypeslib.as_array((ctypes.c_uint64 * (_STATE_WORDS + 2)).from_address(rng))


def _type_construct_rng(_context: Any, address: Any, seed: Any) -> Any:
    """Call `bs_rng *bs_rng_construct(unsigned seed, char **message)`."""

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        prototype = ir.FunctionType(word, [ir.IntType(32), word])
        function = builder.inttoptr(values[0], prototype.as_pointer())
        return builder.call(function, [builder.trunc(values[1], ir.IntType(32)), word(0)])

    return types.int64(address, seed), generate


_construct_rng: Any = intrinsic(_type_construct_rng)


@compiled
def _mix(x: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@compiled
def _write_row(writer: Writer, state: Any, key: np.uint64, point: int, row: int, message: int) -> int:
    """One draw's outputs, from the random stream named by `key`. Returns BridgeStan's status."""
    if writer.shortcut_model and call_c(writer.shortcut_function, (writer.shortcut_model, point, row)) == 0:
        return 0
    rng, stream = writer.rng, _mix(key)
    if writer.reseeding == OVERWRITE_STATE:
        total = np.uint64(0)
        for word in range(_STATE_WORDS):
            stream += np.uint64(_GOLDEN)
            state[word] = _mix(stream) % np.uint64(_PRIME)
            total = (total + state[word]) % np.uint64(_PRIME)
        state[_STATE_WORDS] = total
        state[_STATE_WORDS + 1] = _STATE_WORDS  # The counter: step the generator before its first use.
    elif writer.reseeding == CONSTRUCT:
        rng = _construct_rng(writer.rng_construct, stream)
    arguments = writer.model, writer.transformed, writer.generated, point, row, rng, message
    status = call_c(writer.constrain, arguments)
    if writer.reseeding == CONSTRUCT:
        call_c(writer.rng_destruct, (rng,))
    return status


@compiled_entry
def write_outputs(
    writer: Writer,
    state: Any,
    points: Floats,
    key: np.uint64,
    columns: Integers,
    row: Floats,
    values: tuple[int, int],
    message: Integers,
    halt: Integers,
) -> int:
    """Fill rows of `values` until one fails or `halt` is set, and return how many were filled.

    `values` is the address of the first row, and the bytes from each to the next. Row `i` uses the random
    stream named by `key + i`. Changes `state`, `row` and `message` too.
    """
    whole = len(columns) == len(row)  # Every column, in order, needs no copy.
    for j in range(len(columns)):
        whole &= columns[j] == j
    for i in range(points.shape[0]):
        kept = floats_at(values[0] + i * values[1], len(columns))
        point, out = points[i].ctypes.data, kept.ctypes.data if whole else row.ctypes.data
        if halt[0] or _write_row(writer, state, key + np.uint64(i), point, out, message.ctypes.data):
            return i
        for j in range(0 if whole else len(columns)):
            kept[j] = row[columns[j]]
    return points.shape[0]


def direct_density(
    table: Any, propto: bool, jacobian: bool, point: int, value: int, gradient: int, message: int
) -> int:
    """stanli's own density, unless that is 0. BridgeStan has the last word wherever it finds none.

    The table has stanli's function and model, BridgeStan's, the dimension, and `bs_log_density`, which is for
    a null gradient.
    """
    if table[0] and call_c(table[0], (table[1], point, value, gradient)) == 0:
        slope = floats_at(gradient, table[4] if gradient else 0)
        if math.isfinite(floats_at(value, 1)[0] + dot(slope, slope)):
            return 0
    if not gradient:
        return call_c(table[5], (table[3], propto, jacobian, point, value, message))
    return call_c(table[2], (table[3], propto, jacobian, point, value, gradient, message))


def locked_density(
    table: Any, propto: bool, jacobian: bool, point: int, value: int, gradient: int, message: int
) -> int:
    """For a library built without threads. The table has a `NativeLock`, the function and the model."""
    call_c(table[0], (table[2], True))
    status = call_c(table[3], (table[4], propto, jacobian, point, value, gradient, message))
    call_c(table[1], (table[2],))
    return status
