"""What is particular to `auto`. Causality, chunks and saved state are in test_learners.py."""

import doctest

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftbi.experiments import simulate_publisher
from ftbi.learners import AUTO, FTBI, FTL, RULES, auto, dump_state
from ftbi.learners.interface import BEGAN, MAX_TURNOVER, NOT_BEGUN, RULE, START, WEIGHT
from tests.support import literal


def shifting(seed, rounds, algorithms, regime_length, low=0, high=10**6):
    """Noise, and a bonus for a winner that is redrawn every `regime_length` rounds."""
    rng = np.random.default_rng(seed)
    revenue = rng.integers(low, high, (rounds, algorithms))
    winners = rng.integers(0, algorithms, rounds).repeat(regime_length)[:rounds]
    revenue[np.arange(rounds), winners] += (high - low) // 3
    return revenue


def run(learner, revenue):
    return learner.step(learner.start(revenue.shape[1]), revenue, np.arange(len(revenue)))


def earned(learner, revenue):
    return revenue[np.arange(len(revenue)), run(learner, revenue).choices[:-1]].sum()


def rules_followed_literally(revenue):
    step, ftbi = run(AUTO, revenue), run(FTBI, revenue)
    expected = literal.auto(revenue.tolist(), revenue.shape[1])
    assert step.choices.tolist() == [choice for choice, _, _ in expected]
    for reason, ftbi_reason, (_, rule, lead) in zip(
        step.reasons, ftbi.reasons, expected, strict=True
    ):
        assert RULES[reason[RULE]] == rule
        if rule == "ftbi":
            assert reason.tolist() == ftbi_reason.tolist()
        else:
            assert reason[[START, BEGAN, WEIGHT]].tolist() == [0, NOT_BEGUN, lead]
    return {rule for _, rule, _ in expected}


@given(
    st.integers(0, 2**32),
    st.integers(0, 300),
    st.sampled_from([2, 2, 3, 7]),
    st.sampled_from([3, 20, 100]),
    st.sampled_from([(0, 3), (-200, 100), (0, 10**9)]),
)
def test_auto_is_its_description(seed, rounds, algorithms, regime_length, limits):
    rules_followed_literally(shifting(seed, rounds, algorithms, regime_length, *limits))


def test_each_kind_of_rule_gets_followed():
    rng = np.random.default_rng(0)
    # a2 wins nearly always but a1 is better on average, which only a long memory sees.
    rare_prizes = np.column_stack([(np.arange(3000) % 400 == 0) * 10**6, np.full(3000, 2000)])
    followed = rules_followed_literally(rare_prizes)
    for seed in range(6):
        followed |= rules_followed_literally(shifting(seed, 600, 2, int(rng.integers(5, 60))))
    # Changes that fall on powers of two, where FTBI resets.
    winners = np.log2(np.arange(1, 600)).astype(int) % 2
    followed |= rules_followed_literally(
        shifting(1, 599, 2, 1) + np.eye(2, dtype=int)[winners] * 10**5
    )
    assert {"ftbi", "ftl", "memory_128"} < followed


def test_sixty_four_algorithms():
    assert len(rules_followed_literally(shifting(0, 200, 64, 40))) > 1


@pytest.mark.parametrize("rounds", [1, 2, 8, 64])
def test_nothing_wraps_at_the_largest_turnover(rounds):
    rng = np.random.default_rng(rounds)
    patterns = [np.tile(signs, (rounds, 1)) for signs in ([-1, 1], [1, -1], [-1, -1])]
    for signs in patterns + [rng.choice([-1, 1], (rounds, 2)) for _ in range(10)]:
        rules_followed_literally(signs * (MAX_TURNOVER // rounds))


def test_overflow_is_refused_across_chunks():
    revenue = np.array([[1, -1], [-1, 1]]) * (MAX_TURNOVER // 4)
    state = run(AUTO, np.tile(revenue, (2, 1))).state
    with pytest.raises(OverflowError):
        AUTO.step(state, revenue)


def test_follow_agrees_and_leaves_its_arguments_alone():
    revenue = shifting(3, 500, 3, 30)
    own, ftbi, ftl = auto.start_own(3), run(FTBI, revenue), run(FTL, revenue)
    given_arrays = (*own, revenue, ftbi.choices, ftbi.reasons, ftl.choices)
    before = dump_state(given_arrays)
    step, whole = auto.follow(own, np.asfortranarray(revenue), ftbi, ftl), run(AUTO, revenue)
    assert dump_state(given_arrays) == before
    assert np.array_equal(step.choices, whole.choices)
    assert np.array_equal(step.reasons, whole.reasons)


@pytest.mark.parametrize("regimes", [1, 6, 60])
def test_auto_keeps_up_with_the_better_of_ftl_and_ftbi(regimes):
    rng = np.random.default_rng(regimes)
    runs = [simulate_publisher(rng, 15_000, 1, regimes)[1] for _ in range(10)]
    ftl, ftbi, ours = (sum(earned(policy, r) for r in runs) for policy in (FTL, FTBI, AUTO))
    assert (ours - max(ftl, ftbi)) / ftl > -0.0015
    assert (ours - ftbi) / ftl > 0.001


def test_the_example_in_the_docstring():
    assert doctest.testmod(auto) == (0, 1)
