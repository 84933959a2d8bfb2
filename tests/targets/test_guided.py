"""A target that has a surrogate program beside it."""

import pytest

import stanbounce
from stanbounce.targets.guided import GuidedTarget
from stanbounce.targets.stan import StanTarget

PLAIN = "parameters { real x; } model { x ~ std_normal(); }"
LOOPING = "parameters { real x; } model { real y = exp(x); while (y > 1) y /= 2; x ~ normal(y, 1); }"


@pytest.mark.parametrize(("code", "may_stall"), [(PLAIN, False), (LOOPING, True)])
def test_its_probes_are_as_wary_as_the_targets_own(code, may_stall):
    target, surrogate = (StanTarget(stanbounce.Model.from_source(own, {})) for own in (code, PLAIN))
    assert GuidedTarget(target, surrogate).open().may_stall == may_stall
