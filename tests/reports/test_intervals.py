"""Intervals and verdicts, on simulated days whose true means are known."""

import numpy as np
import pytest

from ftbi.reports.advice import FIX_LOG, KEEP_SWITCHING, SERVE, WAIT
from ftbi.reports.estimators import LIFTS
from ftbi.reports.intervals import (
    BETTER,
    MIXTURE_RHO,
    SAME,
    TOO_LITTLE,
    UNCLEAR,
    WORSE,
    Evidence,
    boundary,
    estimate_lift,
)
from tests.support.simulations import trials as simulated
from tests.support.simulations.trials import (
    Day,
    Trial,
    advice_over_time,
    alarms,
    at_the_end,
    by_baseline,
    closed_loop,
    earned_covered,
    first_price,
    logs_of,
    looks_until,
    peek,
    per_user,
    rarely_filled,
    scaled,
    split,
    trials,
)

STEADY = scaled(0.4, 1)
EQUAL = {
    "lognormal": simulated.lognormal,
    "pareto": simulated.pareto,
    "unlike tails": simulated.unlike_tails,
    "fills 5%": rarely_filled(0.05),
    "fills 1%": rarely_filled(0.01),
    "fills 10% on a tenth of the traffic": split(rarely_filled(0.1), 0.1),
    "fills 0.2%": rarely_filled(0.002),
    "shares move from 2% to 60%": split(STEADY, [0.02, 0.6]),
    "drawn for each user": per_user(STEADY),
}


def fixed_day(*periods):
    """Each period is a count, a1's revenue and a2's."""
    values = np.vstack([np.tile(revenue, (count, 1)) for count, *revenue in periods]) * 10**6
    return Trial(Day(values, values))


@pytest.mark.parametrize("policy", ["ftbi", "auto"])
@pytest.mark.parametrize("over", LIFTS)
def test_a_gain_and_its_error_are_those_of_the_auctions(over, policy):
    (trial,) = trials(first_price(6), 1, 20_000, policy)
    differences, lift = trial.differences(over, trial.revenue), trial.estimator.policy(over)
    gain, margin = differences.sum(), 1.959964 * np.sqrt(differences @ differences)
    baseline = trial.estimator.sums.policy_revenue[0] - gain
    assert (lift.value[0], lift.low[0]) == pytest.approx(
        [gain / baseline, (gain - margin) / baseline]
    )
    assert lift.anytime_low[0] > 0 and lift.verdict[0] == BETTER


def test_the_boundary_equals_its_definition():
    """It is where the normal mixture of likelihood ratios reaches 1 / 5%."""
    count, tilts = 10_000, np.linspace(-0.2, 0.2, 100_001)
    total = boundary(np.array(count), MIXTURE_RHO) * count**0.5
    ratios = np.exp(tilts * total - tilts**2 * count / 2)
    assert np.average(ratios, weights=np.exp(-(tilts**2) * 4000 / 2)) == pytest.approx(20)


@pytest.mark.parametrize("market", EQUAL)
def test_constant_peeking_gives_few_false_alarms(market):
    called, mismatched, repeating = alarms(logs_of(EQUAL[market], 120, 6000), growth=0.15)
    assert (called.mean(axis=0) <= 0.05).all() and (mismatched | repeating).mean() <= 0.05


def test_the_fixed_interval_is_invalid_under_peeking():
    looks = peek(logs_of(simulated.lognormal, 100, 6000), looks_until(6000, 0.1))
    lifts = [estimator.policy("even") for estimator in looks]
    assert np.any([(lift.low > 0) | (lift.high < 0) for lift in lifts], axis=0).mean() > 0.2


@pytest.mark.parametrize("market", [simulated.lognormal, rarely_filled(0.05), first_price(4)])
def test_the_fixed_interval_covers_the_expected_gain(market):
    covered = by_baseline(Trial.covered, trials(market, 400, 4000))
    assert np.isnan(covered).mean() < 0.1
    # Three standard errors under 95%.
    assert (np.nanmean(covered, axis=0) > 0.917).all()


@pytest.mark.parametrize("policy", ["ftbi", "auto"])
def test_a_real_swap_is_found(policy):
    for trial in trials(first_price(2), 20, 10_000, policy):
        assert [trial.estimator.policy(over).verdict[0] for over in LIFTS[2:]] == [BETTER] * 3


def test_a_loss_is_called_one():
    # Whoever won last loses next, which punishes following the winner.
    trial = fixed_day(*[(1, 0, 1), (1, 2, 0), (1, 0, 1)] * 2000)
    assert trial.estimator.policy("even").verdict[0] == WORSE


@pytest.mark.parametrize(
    ("periods", "has_interval", "verdict"),
    [
        # FTBI leaves the incumbent after two auctions.
        ([(31, 1, 2)], False, TOO_LITTLE),
        ([(32, 1, 2)], True, TOO_LITTLE),
        ([(401, 1, 2)], True, TOO_LITTLE),
        ([(402, 1, 2)], True, BETTER),
        ([(5000, 1, 2), (1, 1, 10**6)], False, TOO_LITTLE),
        ([(29, 1, 1)], False, TOO_LITTLE),
        ([(30, 1, 1)], False, SAME),
    ],
)
def test_too_little_data_gives_no_number(periods, has_interval, verdict):
    lift = fixed_day(*periods).estimator.policy("incumbent")
    assert np.isfinite([lift.low[0], lift.high[0]]).tolist() == [has_interval] * 2
    assert np.isfinite(lift.anytime_low[0]) == (verdict == BETTER)
    assert lift.verdict[0] == verdict


def test_equal_algorithms_with_ample_data_are_unclear():
    (trial,) = trials(simulated.lognormal, 1, 20_000)
    assert trial.estimator.policy("incumbent").verdict[0] == UNCLEAR


def test_shares_that_forecast_sets_raise_no_alarm():
    logs = closed_loop(logs_of(STEADY, 60, 6000), np.random.default_rng(1), fetches=12)
    assert len({share for log in logs for share in log.values[::500, 3]}) > 30
    called, mismatched, repeating = alarms(logs, growth=0.2, policy="forecast")
    assert (called.mean(axis=0) <= 0.05).all() and not (mismatched | repeating).any()


@pytest.mark.parametrize(("at_once", "delay"), [(1, 0), (4, 300), (300, 0), (None, 0)])
def test_draws_for_unnamed_users_are_noticed_and_are_no_mismatch(at_once, delay):
    logs = logs_of(per_user(STEADY, at_once=at_once, named=False), 30, 15_000)
    estimator = at_the_end(logs, pooled=True, delay=delay)
    overall = estimator.grouped(np.zeros(30, int), 1)
    for each in (estimator, overall):
        assert each.faults.repeating.all() and not each.faults.mismatched.any()
        assert np.isnan([each.earned("incumbent").low, each.policy("incumbent").low]).all()


@pytest.mark.parametrize(
    ("market", "count"),
    [
        (split(STEADY, [0.02, 0.6], logged=0.02), 400),
        (split(STEADY, 0.6, logged=0.5), 2000),
        (per_user(STEADY, 0.65, logged=0.5), 15_000),
    ],
)
def test_a_wrong_share_is_caught(market, count):
    assert at_the_end(logs_of(market, 40, count)).faults.mismatched.any(axis=1).mean() >= 0.9


def test_a_swap_of_fifteen_percent_and_a_doubling_among_users_are_found():
    swap = at_the_end(logs_of(scaled(0.4, 1 / 1.15, 1.15), 200, 4000)).policy("incumbent")
    assert np.mean(swap.verdict == BETTER) >= 0.9
    users = at_the_end(logs_of(per_user(scaled(0.4, 2), sigma=0.4), 100, 4500))
    assert np.mean(users.earned("incumbent").verdict == BETTER) >= 0.8


def test_the_earned_interval_is_narrow_and_covers():
    logs = logs_of(split(scaled(0.385, 1.1), 0.5), 400, 4000)
    lift = (estimator := at_the_end(logs)).earned("incumbent")
    assert (lift.high - lift.low).max() / 2 < 0.019
    assert earned_covered(logs, estimator, "incumbent").mean() > 0.917


@pytest.mark.parametrize(
    ("market", "action", "algorithm"),
    [
        (scaled(0.4, *[1 / 1.15, 1.15] * 3), KEEP_SWITCHING, None),
        (scaled(0.4, 1.1), SERVE, 1),
        (scaled(0.4, 0.9), SERVE, 0),
        (split(scaled(0.4, *[1 / 1.5, 1.5] * 3), 0.5), KEEP_SWITCHING, None),
        (split(scaled(0.4, 1.3), 0.5), SERVE, 1),
        (split(STEADY, 0.5), WAIT, None),
        (split(STEADY, 0.6, logged=0.5), FIX_LOG, None),
    ],
)
def test_advice_is_to_wait_until_it_is_right(market, action, algorithm):
    advice = advice_over_time(logs_of(market, 20, 15_000), days=3)
    assert (
        np.isin(advice.action, (WAIT, action)).all() and (advice.action[-1] == action).mean() >= 0.9
    )
    assert (advice.algorithm[advice.action == SERVE] == algorithm).all()
    assert ((advice.days > 0) == (advice.action == WAIT)).all()
    assert not (advice.action[:3] == SERVE).any()  # Not before a day's cycle has been seen.


def lift_over_1000(gain, error, noise_in_baseline):
    fields = gain, 1000.0, error, 10_000.0, 500.0, False, False, 0.0, MIXTURE_RHO, noise_in_baseline
    return estimate_lift(Evidence(*(np.array([field]) for field in fields)))


@pytest.mark.parametrize("noise_in_baseline", [0.0, 0.3, 0.9])
@pytest.mark.parametrize("gain", [-400.0, 0.0, 50.0, 700.0])
def test_each_end_of_an_interval_solves_fiellers_equation(gain, noise_in_baseline):
    lift = lift_over_1000(gain, error := 120.0, noise_in_baseline)
    intervals = [
        (1.959964, lift.low, lift.high),
        (boundary(10_000, MIXTURE_RHO), lift.anytime_low, lift.anytime_high),
    ]
    for critical_value, low, high in intervals:
        for end, sign in ((low, 1), (high, -1)):
            # Of revenue - (1 + end) * baseline, whose two terms are independent.
            variance = error**2 * (1 - noise_in_baseline + (1 + end) ** 2 * noise_in_baseline)
            assert (gain - end * 1000) / np.sqrt(variance) == pytest.approx(sign * critical_value)


@pytest.mark.parametrize(("part", "verdict"), [(0.99, BETTER), (1.01, TOO_LITTLE)])
def test_a_baseline_that_could_be_zero_gives_no_verdict(part, verdict):
    error = part * 1000 / (np.sqrt(0.25) * boundary(10_000, MIXTURE_RHO))
    assert lift_over_1000(5000.0, error, 0.25).verdict == verdict
