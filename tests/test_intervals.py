"""Intervals and verdicts, on simulated days whose true means are known."""

import numpy as np
import pytest
import trials as simulated
from trials import Day, Trial, by_baseline, first_price, rarely_filled, split, trials

from ftbi.reports.intervals import BETTER, SAME, TOO_LITTLE, UNCLEAR, WORSE, margins
from ftbi.reports.sums import LIFTS

EQUAL = {
    "lognormal": simulated.lognormal,
    "pareto": simulated.pareto,
    "unlike tails": simulated.unlike_tails,
    "fills 5%": rarely_filled(0.05),
    "fills 1%": rarely_filled(0.01),
    "fills 10% on a tenth of the traffic": split(rarely_filled(0.1), 0.1),
}


def fixed_day(*stretches):
    """Each stretch is a count, a1's revenue and a2's."""
    values = np.vstack([np.tile(revenue, (count, 1)) for count, *revenue in stretches]) * 10**6
    return Trial(Day(values, values))


@pytest.mark.parametrize("policy", ["ftbi", "auto"])
@pytest.mark.parametrize("over", LIFTS)
def test_the_trials_watch_the_numbers_that_a_report_gives(over, policy):
    (trial,) = trials(first_price(6), 1, 20_000, policy)
    (gain, margin), lift = trial.running(over), trial.sums.lift(over)
    baseline = trial.sums.earned[0] - gain[-1]
    ends = gain[-1], gain[-1] - margin.fixed[-1], gain[-1] + margin.anytime[-1]
    reported = lift.value[0], lift.low[0], lift.anytime_high[0]
    assert reported == pytest.approx([end / baseline for end in ends])
    assert lift.verdict[0] == trial.watched(over)[-1] == BETTER


def test_margins_equal_their_definitions():
    """The anytime margin is where the normal mixture of likelihood ratios reaches 1 / 5%."""
    count, size = 10_000, 3.0
    fixed, anytime = margins(np.array(count * size), np.array(count * size**2))
    assert fixed == pytest.approx(1.96 * size * 100, rel=1e-4)
    tilts = np.linspace(-0.2, 0.2, 100_001)
    ratios = np.exp(tilts * anytime / size - tilts**2 * count / 2)
    assert np.average(ratios, weights=np.exp(-(tilts**2) * 4000 / 2)) == pytest.approx(20)


@pytest.mark.parametrize("market", EQUAL)
def test_looking_after_every_auction_gives_few_false_alarms(market):
    alarms = by_baseline(Trial.alarmed, trials(EQUAL[market], 200, 6000))
    assert (alarms.mean(axis=0) <= 0.05).all()


def test_the_fixed_interval_would_not_survive_such_looking():
    watched = (trial.running("even") for trial in trials(simulated.lognormal, 100, 6000))
    assert np.mean([(np.abs(gain) > margin.fixed).any() for gain, margin in watched]) > 0.2


@pytest.mark.parametrize("market", [simulated.lognormal, rarely_filled(0.05), first_price(4)])
def test_the_fixed_interval_covers_the_expected_gain(market):
    covered = by_baseline(Trial.covered, trials(market, 400, 4000))
    assert np.isnan(covered).mean() < 0.1
    # Three standard errors under 95%.
    assert (np.nanmean(covered, axis=0) > 0.917).all()


@pytest.mark.parametrize("policy", ["ftbi", "auto"])
def test_a_real_swap_is_found(policy):
    for trial in trials(first_price(2), 20, 10_000, policy):
        assert [trial.sums.lift(over).verdict[0] for over in LIFTS[2:]] == [BETTER] * 3


def test_a_loss_is_called_one():
    # Whoever won last loses next, which punishes following the winner.
    trial = fixed_day(*[(1, 0, 1), (1, 2, 0), (1, 0, 1)] * 2000)
    assert trial.sums.lift("even").verdict[0] == WORSE


@pytest.mark.parametrize(
    ("stretches", "has_interval", "verdict"),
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
def test_too_little_data_gives_no_number(stretches, has_interval, verdict):
    lift = fixed_day(*stretches).sums.lift("incumbent")
    assert np.isfinite([lift.low[0], lift.high[0]]).tolist() == [has_interval] * 2
    assert np.isfinite(lift.anytime_low[0]) == (verdict == BETTER)
    assert lift.verdict[0] == verdict


def test_equal_algorithms_with_ample_data_are_unclear():
    (trial,) = trials(simulated.lognormal, 1, 20_000)
    assert trial.sums.lift("incumbent").verdict[0] == UNCLEAR
