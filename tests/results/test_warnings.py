import numpy as np
import pytest
from fits import autoregressive, made_up, variable

from stanbounce.results import diagnostics


def healthy(seed=0, columns=3, correlation=0.0):
    return autoregressive(np.random.default_rng(seed), correlation, (4, 1000, columns))


def with_repeats(values, rate, seed=0):
    """As a sampler that rejects at this rate would give."""
    values = values.copy()
    repeats = np.random.default_rng(seed).random(values.shape[:2]) < rate
    for draw in range(1, values.shape[1]):
        values[repeats[:, draw], draw] = values[repeats[:, draw], draw - 1]
    return values


def sampled(values, **info):
    return made_up(values, lp=-0.5 * (values**2).sum(axis=2), **info)


def only(fit, words):
    (sentence,) = [sentence for sentence in fit.warnings if words in sentence]
    return sentence


def test_healthy_runs_with_rejections_rarely_warn():
    runs = [sampled(with_repeats(healthy(seed), 0.5, seed)) for seed in range(40)]
    assert sum(bool(fit.warnings) for fit in runs) <= 2


def test_a_thousand_healthy_parameters_do_not_cry_wolf_but_one_bad_one_is_found():
    values = healthy(columns=1000, correlation=0.7)
    assert np.sum(diagnostics.rhat(values[..., :200]) > 1.01) > 1  # The usual rule would warn.
    assert made_up(values).warnings == []
    values[2, :, 617] += 0.8
    assert "for x[618]," in only(made_up(values), "R-hat")


def test_a_chain_with_another_spread_is_found():
    values = healthy()
    values[0, :, 1] *= 2
    assert f"{diagnostics.rhat(values)[1]:.3f} for x[2]" in only(made_up(values), "R-hat")


def test_slow_lp_is_reported_though_the_parameters_mix():
    fit = made_up(healthy(), lp=healthy(1, 1, 0.97)[..., 0])
    assert "for lp__," in only(fit, "Bulk ESS")
    assert "target_ess" in only(fit, "Tail ESS")


def test_a_slow_generated_quantity_is_found_behind_a_very_long_one():
    values = np.concatenate([healthy(columns=1), np.zeros((4, 1000, 2500)), healthy(1, 1, 0.98)], axis=2)
    derived = [variable(*entry, block="generated quantities") for entry in [("long", [2500]), ("slow", [])]]
    assert "for slow," in only(made_up(values, [variable("x"), *derived]), "Bulk ESS")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_constant_missing_and_discrete_columns_are_no_cause_for_alarm():
    values = healthy(columns=7)
    values[..., 1], values[..., 2], values[0, 5, 3], values[1, 9, 4] = 3.0, np.nan, np.nan, -np.inf
    values[..., 5], values[..., 6] = values[..., 5] > 0, values[..., 6] > 3
    assert made_up(values).warnings == []


def test_divergences_are_counted():
    divergent = np.zeros((4, 1000))
    divergent[1, :3] = 1
    assert only(made_up(healthy(), divergent=divergent), "divergence").startswith("3 of 4,000 draws")


def test_a_chain_that_never_moves_is_named():
    values = healthy()
    values[2] = values[2, 0]
    assert only(sampled(values), "stuck").startswith("Chain 3 is stuck")


def test_chains_stuck_at_one_point_do_not_pass_for_constants():
    assert only(sampled(np.ones((2, 100, 2))), "stuck").startswith("Chains 1, 2 are stuck")


def test_a_flat_density_is_not_a_stuck_chain():
    assert made_up(healthy(), lp=0.0).warnings == []


def test_a_long_stay_is_judged_by_the_general_rate_of_repeats():
    def stay_in(values):
        values[1, 400:450] = 3.0
        return sampled(values)

    sentence = only(stay_in(with_repeats(healthy(), 0.1)), "at one point")
    assert sentence.startswith("Chain 2 stuck at one point for 50 draws, from draw 401")
    assert not any("at one point" in s for s in stay_in(with_repeats(healthy(), 0.85)).warnings)


def test_too_few_draws_are_not_passed_in_silence():
    assert "cannot be checked" in only(made_up(healthy()[:, :3]), "3 draws")


def test_notes_failures_and_early_stops_are_passed_on():
    fit = made_up(
        healthy(), status="max_time", notes=("A note.",), failed_draws=7, failures=("", "too\nhigh")
    )
    stop, note, failure = fit.warnings
    assert "max_time after 1,000 draws" in stop
    assert note == "A note."
    assert "7 of 4000" in failure
    assert "too high" in failure
