"""The tape computes runs of operations together, and gives what NumPy gives one at a time."""

import numpy as np

from stanbounce.geometry.conditional.tape import Op, Recorder

FUNCTIONS = {
    Op.EXP: np.exp,
    Op.SOFTPLUS: lambda x: np.logaddexp(0, x),
    Op.TANH: np.tanh,
    Op.LOG_TAN: lambda x: np.log(np.tan(np.pi / 2 / (1 + np.exp(-x)))),
}


def test_softplus_has_full_precision_over_its_range():
    recorder = Recorder(7)
    nodes = [recorder.apply(Op.SOFTPLUS, {i: 1.0}) for i in range(7)]
    points = np.random.default_rng(1).standard_normal((300, 7)) * [0, 1e-9, 0.1, 1, 3, 20, 200]
    np.testing.assert_allclose(recorder.tape().values(points)[:, nodes], np.logaddexp(0, points), rtol=3e-15)


def test_random_tapes_in_their_own_order_and_sorted():
    rng = np.random.default_rng(2)
    points, recorder = rng.standard_normal((5, 3)), Recorder(3)
    expected = [*points.T, np.ones(5)]
    for op in rng.choice([Op.EXP, *FUNCTIONS], 40).repeat(3):
        sources = rng.choice(len(expected), 2, replace=False).tolist()
        weights = [rng.uniform(-1, 1) / (1 + np.abs(expected[source]).max()) for source in sources]
        recorder.apply(Op(op), dict(zip(sources, weights, strict=True)))
        expected.append(FUNCTIONS[op](weights @ np.array(expected)[sources]))
    np.testing.assert_allclose(recorder.tape().values(points).T, expected, atol=1e-13)
    tape, numbers = recorder.tape().needed_for(np.arange(len(expected)), 3)
    np.testing.assert_allclose(tape.values(points)[:, numbers].T, expected, atol=1e-13)
