"""How a warp's residual, `gradient - position`, answers to its coefficients: the inner loop of its fit."""

from stanbounce.compilation.decorators import Floats, Integers, compiled
from stanbounce.compilation.exponential import exp
from stanbounce.compilation.lanes import LANES, add_up, load, repeated, square_root, store
from stanbounce.geometry.warp.transform import RADIUS

# The kinds of coefficient, and the residual, which is treated as one more.
KINDS = 6
SHIFT, LOG_SCALE, OFFSET, SKEW, TAIL, RESIDUAL = range(KINDS)
# What is known of a coordinate at each point, after the three linear functions of the features.
KNOWN = 6
WARPED, POSITION, GRADIENT = range(3, KNOWN)


@compiled
def fill_products(
    known: Floats, skew: float, tail: float, features: Floats, kinds: Integers, work: Floats, products: Floats
) -> None:
    """Fill `products` (column, column) with one coordinate's `J'J`. The last column of `J` is the residual.

    Any other is the sensitivity to its kind of coefficient, times its row of `features` (column, point).
    `known` is (quantity, point), and `work` has a row for each kind and each column. Points and columns are
    `padded`, and `features` is 0 at the spare points.
    """
    _sensitivities(known, skew, tail, work)
    for a in range(len(kinds)):
        for i in range(0, work.shape[1], LANES):
            store(work, KINDS + a, i, load(work, kinds[a], i) * load(features, a, i))
    for a in range(0, len(kinds), 2):
        for b in range(0, a + 2, LANES):
            _fill_tile(work, a, b, products)


@compiled
def _fill_tile(work: Floats, a: int, b: int, out: Floats) -> None:
    """Two columns by `LANES`, and the mirror image. Separate products would wait on their loads."""
    p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = repeated(0.0)
    for i in range(0, work.shape[1], LANES):
        p, q = load(work, KINDS + a, i), load(work, KINDS + a + 1, i)
        b0, b1 = load(work, KINDS + b, i), load(work, KINDS + b + 1, i)
        b2, b3 = load(work, KINDS + b + 2, i), load(work, KINDS + b + 3, i)
        p0, p1, p2, p3 = p0 + p * b0, p1 + p * b1, p2 + p * b2, p3 + p * b3
        q0, q1, q2, q3 = q0 + q * b0, q1 + q * b1, q2 + q * b2, q3 + q * b3
    sums = add_up(p0), add_up(p1), add_up(p2), add_up(p3), add_up(q0), add_up(q1), add_up(q2), add_up(q3)
    for k in range(2 * LANES):
        row, column = a + (k >= LANES), b + (k & (LANES - 1))
        out[row, column] = out[column, row] = sums[k]


@compiled
def _sensitivities(known: Floats, skew: float, tail: float, out: Floats) -> None:
    """The gradient is `pull * shape' - shape'' / shape'`. The third derivative of `bend` is left out."""
    squared = tail * tail
    # `flattened` is tanh(tail * skewed) / tail, and `lack` is what that lacks of `skewed`, over tail^2.
    by_difference, by_cube = (1.0 / squared, 0.0) if tail > 0.0 else (0.0, 1.0 / 3.0)
    for i in range(0, known.shape[1], LANES):
        z, gradient = load(known, POSITION, i), load(known, GRADIENT, i)
        per_scale, root = exp(0.0 - load(known, LOG_SCALE, i)), square_root(z * z + RADIUS * RADIUS)
        spread = (load(known, WARPED, i) - load(known, SHIFT, i)) * per_scale
        shape, per_root = spread - load(known, OFFSET, i), 1.0 / root
        skewed, slope = z + skew * (root - RADIUS), 1.0 + skew * z * per_root
        per_slope, per_cosh = 1.0 / slope, 1.0 / square_root(1.0 + squared * shape * shape)
        flattened, flat = shape * per_cosh, per_cosh * per_cosh
        lack = by_difference * (skewed - flattened) + by_cube * skewed * skewed * skewed
        bend_curve = (RADIUS * RADIUS) * per_root * per_root * per_root * per_slope
        steepening = squared * flattened
        curve = skew * bend_curve + slope * steepening
        lever = (gradient + curve) * per_slope
        by_skewed = per_slope - lever * curve + squared * slope * flat
        by_offset = by_skewed * per_cosh
        by_bend = by_skewed + slope * (lever * steepening - squared * flat)
        by_skew = (root - RADIUS) * by_bend + z * per_root * (lever - steepening) - bend_curve * per_slope
        by_tail = by_skewed * lack + slope * (flattened * (lever * skewed - 1.0) - skewed * flat)
        store(out, SHIFT, i, by_offset * per_scale)
        store(out, LOG_SCALE, i, by_offset * spread + lever * slope)
        store(out, OFFSET, i, by_offset)
        store(out, SKEW, i, by_skew)
        store(out, TAIL, i, 0.5 * by_tail)
        store(out, RESIDUAL, i, gradient - z)
