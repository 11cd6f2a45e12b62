import doctest

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftbi.learners import ANH, FTBI, FTL, LEARNERS, anh, dump_state, ftbi, load_state
from tests.support import literal

every_learner = pytest.mark.parametrize("learner", LEARNERS.values(), ids=LEARNERS)


@st.composite
def revenues(draw):
    """Small ranges make ties; large ones make heavy amounts; some are negative."""
    shape = draw(st.integers(0, 300)), draw(st.sampled_from([2, 2, 3, 7]))
    low, high = draw(st.sampled_from([(0, 2), (-2, 4), (0, 10**9)]))
    return np.random.default_rng(draw(st.integers(0, 2**32))).integers(low, high, shape)


def run(learner, revenue, timestamps=None):
    return learner.step(learner.start(revenue.shape[1]), revenue, timestamps)


@given(revenues())
def test_ftbi_is_the_papers_algorithm(revenue):
    step = run(FTBI, revenue, 10 * np.arange(1, len(revenue) + 1))
    expected = literal.ftbi(revenue.tolist(), revenue.shape[1])
    for choice, (_, start, began, weight), want in zip(*step[:2], expected, strict=True):
        assert (choice, (start, start + (start & -start) - 1), weight) == want
        assert began == 10 * start or start == len(revenue) + 1


@given(revenues())
def test_ftl_follows_the_leader(revenue):
    assert run(FTL, revenue).choices.tolist() == literal.ftl(revenue.tolist(), revenue.shape[1])


@given(revenues())
def test_anh_is_the_formula(revenue):
    expected = literal.anh(revenue.tolist(), revenue.shape[1])
    np.testing.assert_allclose(run(ANH, revenue).choices, expected, rtol=1e-10)


@given(revenues())
def test_anh_may_skip_rounds_where_all_earn_the_same(revenue):
    full = run(ANH, revenue)
    quick = anh.advance_skipping_ties(ANH.start(revenue.shape[1]), revenue, None)
    contested = np.flatnonzero(np.ptp(revenue, axis=1))
    assert dump_state(quick.state) == dump_state(full.state)
    assert np.array_equal(quick.choices[contested], full.choices[contested])


@every_learner
@given(revenues(), st.lists(st.integers(0, 300), max_size=6))
def test_chunks_and_saved_state_change_nothing(learner, revenue, cuts):
    times = np.arange(len(revenue))
    whole = run(learner, revenue, times)
    state = learner.start(revenue.shape[1])
    for rows in np.split(times, sorted(cuts)):
        saved = dump_state(state)
        restored = load_state(saved)
        step = learner.step(restored, revenue[rows], rows)
        assert dump_state(restored) == saved
        assert np.array_equal(step.choices[:-1], whole.choices[rows])
        if whole.reasons is not None:
            assert np.array_equal(step.reasons[:-1], whole.reasons[rows])
        state = step.state
    assert dump_state(state) == dump_state(whole.state)


@every_learner
@given(revenues(), st.integers(0, 300))
def test_a_choice_ignores_its_own_and_later_auctions(learner, revenue, at):
    changed = revenue.copy()
    changed[at:] = changed[at:, ::-1] * 3 + 1
    before, after = run(learner, revenue).choices, run(learner, changed).choices
    assert np.array_equal(before[: at + 1], after[: at + 1])


@every_learner
def test_state_grows_with_the_logarithm_of_the_rounds(learner):
    revenue = np.random.default_rng(1).integers(0, 9, (2**18 - 2, 2))
    short, long = (len(dump_state(run(learner, revenue[:n]).state)) for n in (2**9 - 2, None))
    assert long <= 2.2 * short


@every_learner
def test_unusable_revenue_is_refused(learner):
    with pytest.raises(ValueError, match="integers"):
        learner.step(learner.start(2), np.ones((3, 2)))
    with pytest.raises(ValueError, match="3 columns"):
        learner.step(learner.start(2), np.ones((3, 3), int))
    with pytest.raises(OverflowError):
        learner.step(learner.start(2), np.full((4, 2), 2**61))


def test_state_from_a_later_release_is_refused():
    with pytest.raises(ValueError, match="version 9"):
        load_state(b"\x09" + dump_state(FTBI.start(2))[1:])


def test_the_example_in_the_docstring():
    assert doctest.testmod(ftbi) == (0, 1)
