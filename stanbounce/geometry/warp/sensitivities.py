"""How a warp's residual, `gradient - position`, answers to its coefficients: the inner loop of its fit."""

from stanbounce.compilation.decorators import Floats, Integers, compiled, compiled_entry
from stanbounce.compilation.lanes import LANES, put, square_root, take
from stanbounce.compilation.vectors import dot
from stanbounce.geometry.warp.transform import RADIUS

# The kinds of coefficient, and the residual, which is treated as one more.
KINDS = 6
SHIFT, LOG_SCALE, OFFSET, SKEW, TAIL, RESIDUAL = range(KINDS)
# What is known of each coordinate at each point. The first three are the linear functions of the features.
FROM_SHIFT, SCALE, _OFFSET, POSITION, GRADIENT = range(5)


@compiled_entry
def fill_products(
    known: Floats, shapes: Floats, features: Floats, kinds: Integers, work: Floats, products: Floats
) -> None:
    """Fill `products` (coordinate, column, column) with `J'J`, where the last column of `J` is the residual.

    Any other is the sensitivity to its kind of coefficient, times its row of `features` (column, point).
    `known` is (quantity, coordinate, point), `shapes` has the skews and tails, and `work` a row for each kind
    and each column.
    """
    for c in range(len(products)):
        _sensitivities(known, c, shapes[0, c], shapes[1, c], work)
        for a in range(len(kinds)):
            column, sensitivity, feature = work[KINDS + a], work[kinds[a]], features[a]
            for i in range(0, len(column), LANES):
                put(column, i, take(sensitivity, i) * take(feature, i))
            for b in range(a + 1):
                products[c, a, b] = products[c, b, a] = dot(column, work[KINDS + b])


@compiled
def _sensitivities(known: Floats, c: int, skew: float, tail: float, out: Floats) -> None:
    """The gradient is `pull * shape' - shape'' / shape'`. The third derivative of `bend` is left out."""
    squared = tail * tail
    # `flattened` is tanh(tail * skewed) / tail, and `lack` is what that lacks of `skewed`, over tail^2.
    by_difference, by_cube = (1.0 / squared, 0.0) if tail > 0.0 else (0.0, 1.0 / 3.0)
    for i in range(0, known.shape[2], LANES):
        z, gradient, per_scale = (
            take(known[POSITION, c], i),
            take(known[GRADIENT, c], i),
            1.0 / take(known[SCALE, c], i),
        )
        root, spread = square_root(z * z + RADIUS * RADIUS), take(known[FROM_SHIFT, c], i) * per_scale
        shape, per_root = spread - take(known[_OFFSET, c], i), 1.0 / root
        skewed, slope = z + skew * (root - RADIUS), 1.0 + skew * z * per_root
        per_slope, per_cosh = 1.0 / slope, 1.0 / square_root(1.0 + squared * shape * shape)
        flattened, flat = shape * per_cosh, per_cosh * per_cosh
        lack = by_difference * (skewed - flattened) + by_cube * skewed * skewed * skewed
        bend_curve, steepening = (
            (RADIUS * RADIUS) * per_root * per_root * per_root * per_slope,
            squared * flattened,
        )
        curve = skew * bend_curve + slope * steepening
        lever = (gradient + curve) * per_slope
        by_skewed = per_slope - lever * curve + squared * slope * flat
        by_offset = by_skewed * per_cosh
        by_bend = by_skewed + slope * (lever * steepening - squared * flat)
        put(out[SHIFT], i, by_offset * per_scale)
        put(out[LOG_SCALE], i, by_offset * spread + lever * slope)
        put(out[OFFSET], i, by_offset)
        put(
            out[SKEW],
            i,
            (root - RADIUS) * by_bend + z * per_root * (lever - steepening) - bend_curve * per_slope,
        )
        put(
            out[TAIL],
            i,
            0.5 * (by_skewed * lack + slope * (flattened * (lever * skewed - 1.0) - skewed * flat)),
        )
        put(out[RESIDUAL], i, gradient - z)
