"""A publisher's segments share their evidence, in the Selector and so in the floors files."""

from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ftbi import Selector, Settings
from ftbi.experiments.segment_markets import Site, run_closed_loop
from ftbi.schemas.errors import InputError
from ftbi.schemas.names import normalize_name
from ftbi.schemas.segments import segment_name, segment_values, split_key, state_key
from ftbi.schemas.times import HOUR
from tests.support.logs import MIDNIGHT
from tests.support.segments import EVEN, site
from tests.support.streaming import stored
from tests.support.totals import total

AT = MIDNIGHT + timedelta(hours=23, minutes=59, seconds=59)
NAMES = st.text("a|\\0\0 é", max_size=5).map(normalize_name)
MEANS = {"USA": (1, 2), "GBR": (1, 2), "BRA": (1, 0.5)}


@given(NAMES.filter(bool), st.lists(NAMES, min_size=1, max_size=3))
def test_a_key_gives_back_its_publisher_and_values(publisher, values):
    name = segment_name(values)
    assert segment_values(name) == values
    assert split_key(state_key(publisher, name)) == (publisher, name)
    assert state_key(publisher, None) == publisher and split_key(publisher) == (publisher, None)


def learned(policy="forecast", split=True):
    selector = Selector(Settings(policy=policy, split=split, segment=["country"]))
    options = {"days": 1, "shares": EVEN if split else None}
    amounts = {} if split else {"revenue_a1": 1, "revenue_a2": 0.9}
    thin = [row | amounts for row in site({"": (1, 0.9)}, count=3, **options)]
    rows = site(MEANS, **options) + thin
    assert selector.learn(rows) == []
    return selector


def choices(selector):
    asked = "USA", " BRA ", "", "unknown", None
    return [selector.select("news.example", AT, segment=segment) for segment in asked]


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("policy", ["ftbi", "auto", "forecast"])
def test_a_thick_segment_chooses_for_itself_and_a_new_or_thin_one_follows_its_publisher(
    policy, split
):
    for selector in (first := learned(policy, split), Selector.load(first.save())):
        assert choices(selector) == ["a2", "a1", "a2", "a2", "a2"]
        assert selector.shares("news.example", AT, AT, segment="BRA")["a1"] >= 0.9
        assert selector.shares("news.example", AT, segment="new") == selector.shares(
            "news.example", AT
        )
        assert selector.shares("other.example", AT, segment="USA") == {"a1": 0.5, "a2": 0.5}


@stored("segments-selector.bin")
def test_a_stored_selector_keeps_its_segments(path):
    assert choices(Selector.load(path.read_bytes())) == ["a2", "a1", "a2", "a2", "a2"]


@pytest.mark.parametrize("policy", ["ftbi", "forecast"])
def test_totals_weight_segments_by_their_revenue(policy):
    settings = Settings(policy=policy, split=True, period=timedelta(hours=1), segment=["country"])
    sizes = {"large": (50_000, 1.3), "small": (2000, 0.7), "small too": (2000, 0.7)}
    (selector := Selector(settings)).learn(
        total(n, name, size, size * price * (1 + n % 3 / 100) / 1000) | {"country": country}
        for n in range(20)
        for country, (size, lead) in sizes.items()
        for name, price in (("a1", 1), ("a2", lead))
    )
    chosen = [selector.select("p", AT, segment) for segment in (*sizes, None)]
    assert chosen == ["a2", "a1", "a1", "a2"]


def test_one_segment_alone_is_served_as_a_publisher_is():
    rows, settings = (
        site({"USA": (1, 1.05)}, days=1, shares=EVEN),
        {"policy": "forecast", "split": True},
    )
    plain, ours = (
        Selector(Settings(**settings)),
        Selector(Settings(**settings, segment=["country"])),
    )
    assert plain.learn(rows) == ours.learn(rows) == []
    assert ours.shares("news.example", AT, segment="USA") == plain.shares("news.example", AT)


@pytest.mark.parametrize(
    ("columns", "segment"), [((), "USA"), (("country", "device"), "USA"), (("country",), ("USA",))]
)
def test_a_name_that_no_row_could_have_is_refused(columns, segment):
    with pytest.raises(InputError, match="segment must be"):
        Selector(Settings(segment=columns)).select("p", AT, segment)


def test_shares_that_add_up_to_one_by_chance_retire_no_algorithm():
    selector = Selector(Settings(algorithms=("a", "b", "c", "d"), split=True, policy="forecast"))
    draws = ("a", 0.25), ("a", 0.5), ("b", 0.3), ("a", 0.5), ("c", 0.2)
    selector.learn(
        {"publisher": "p", "timestamp": MIDNIGHT + timedelta(hours=n), "revenue": 1}
        | {"algorithm": name, "share": share}
        for n, (name, share) in enumerate((*draws, ("a", 0.5), ("b", 0.3)))
    )
    assert [*selector.shares("p", AT)] == ["a", "b", "c", "d"]


def with_a_newcomer(means):
    """The segments together, and each as a publisher, after one auction of a3 in each."""
    joined = {"publisher": "news.example", "timestamp": AT, "algorithm": "a3", "share": 0.5}
    rows = site(means, days=1, shares=EVEN) + [joined | {"country": c, "revenue": 1} for c in means]
    ours, apart = (
        Selector(Settings(policy="forecast", split=True, segment=by)) for by in (["country"], [])
    )
    assert ours.learn(rows) == apart.learn(r | {"publisher": r["country"]} for r in rows) == []
    return ours, apart


def test_what_is_only_expected_of_a_new_algorithm_is_not_pooled_as_evidence():
    means = {f"c{n}": (1, 1.6) if n % 2 else (1, 0.5) for n in range(12)}
    ours, apart = with_a_newcomer(means)
    for name in means:
        share = ours.shares("news.example", AT, segment=name)["a3"]
        assert share == pytest.approx(apart.shares(name, AT)["a3"], abs=0.05)
    assert ours.shares("news.example", AT)["a3"] < 0.6


def test_a_new_algorithm_that_fails_in_some_segments_is_spared_the_others():
    ours, apart = with_a_newcomer({f"c{n}": (1, 1.2) for n in range(12)})
    tried, day = {f"c{n}": (1, 1.2, 0.1) for n in range(6)}, timedelta(1)
    ours.learn(site(tried, days=1, shares=(0.25, 0.25, 0.5), start=MIDNIGHT + day))
    share = ours.shares("news.example", AT + day, segment="c11")["a3"]
    assert share < 0.1 < 0.25 < apart.shares("c11", AT + day)["a3"]


def earned(market, how):
    rngs = map(np.random.default_rng, range(3))
    settings = Settings(policy="forecast")
    return np.mean(
        [run_closed_loop(r, market.simulate(r, 28), settings, 8 * HOUR, how) for r in rngs]
    )


def test_in_a_closed_loop_segments_gain_where_they_differ_and_lose_little_where_they_do_not():
    different, alike = Site(10_000), Site(3000, price_spread=0)
    assert earned(different, "segments") > max(0.66, earned(different, "site") + 0.1)
    apart, site_wide = earned(alike, "apart"), earned(alike, "site")
    assert earned(alike, "segments") > (apart + site_wide) / 2 > apart + 0.03
