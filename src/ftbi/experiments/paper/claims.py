"""Each claim in the paper's text, a test of it, and the verdict on this run's numbers.

The paper states its claims informally and its figures give no numbers, so the tests are ours.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .earnings import lift, running_difference
from .exchange import Publisher
from .synthetic import Sweep
from .thresholds import ThresholdTest
from .timing import ROUNDS
from .uci import SOURCES

HOLDS, FAILS, UNCLEAR, NOT_RUN = "holds", "does not hold", "unclear", "not run"


class Claim(NamedTuple):
    data: str
    claim: str
    test: str
    measured: str
    verdict: str


TestResult = tuple[str, str, str]
"""The last three fields of a Claim."""


def _verdict(holds: object) -> str:
    return HOLDS if holds else FAILS


def _format_values(values: object, spec: str = ",.1f") -> str:
    return " / ".join(format(value, spec) for value in np.ravel(np.array(values)))


def _format_regrets(regret: dict[str, np.ndarray]) -> str:
    return "; ".join(
        f"{p.upper()} {_format_values(regret[p].mean(axis=1))}" for p in ("ftbi", "anh")
    )


def _advantage(regret: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """At each point, ANH's mean regret minus FTBI's, and two standard errors of the difference."""
    paired = regret["anh"] - regret["ftbi"]
    return paired.mean(axis=1), 2 * paired.std(axis=1, ddof=1) / math.sqrt(paired.shape[1])


def beats_anh(regret: dict[str, np.ndarray]) -> TestResult:
    advantage, margin = _advantage(regret)
    verdict = HOLDS if all(advantage > margin) else FAILS if any(advantage < -margin) else UNCLEAR
    measured = (
        f"{_format_regrets(regret)}; clearly lower at {sum(advantage > margin)} of {len(advantage)}"
    )
    return "Regret lower by two standard errors at every point", measured, verdict


def _no_worse(regret: dict[str, np.ndarray]) -> TestResult:
    advantage, margin = _advantage(regret)
    test = "Regret nowhere higher by two standard errors"
    return test, _format_regrets(regret), _verdict(all(advantage >= -margin))


def _similar(regret: dict[str, np.ndarray]) -> TestResult:
    advantage, margin = _advantage(regret)
    close = abs(advantage) <= np.maximum(margin, abs(regret["anh"].mean(axis=1)) / 4)
    test = "Regret within a quarter, or two standard errors, at every point"
    return test, _format_regrets(regret), _verdict(all(close))


def grows_slowly(x: np.ndarray, regret: np.ndarray, symbol: str) -> TestResult:
    test, means = f"Regret grows more slowly than {symbol} to the power 1.5", regret.mean(axis=1)
    if any(means <= 0):
        return test, f"FTBI {_format_values(means)}: no power fits", UNCLEAR
    power = np.polyfit(np.log(x), np.log(means), 1)[0]
    return test, f"fitted power {power:.2f}", _verdict(power < 1.5)


def synthetic_claims(sweeps: dict[str, Sweep]) -> Iterator[Claim]:
    def claim(text: str, result: TestResult) -> Claim:
        return Claim("Synthetic", text, *result)

    gap, shifts, length, experts = (sweeps[n] for n in ("gap", "shifts", "length", "experts"))
    yield claim("FTBI consistently outperforms ANH over the gap Δ", beats_anh(gap.regret))
    yield claim(
        "Regret depends on Δ far less than the bound's 1/Δ³",
        grows_slowly(1 / np.array(gap.design.values), gap.regret["ftbi"], "1/Δ"),
    )
    yield claim("FTBI consistently outperforms ANH over the shifts N", beats_anh(shifts.regret))
    yield claim(
        "The bound's N² is not seen",
        grows_slowly(np.array(shifts.design.values), shifts.regret["ftbi"], "N"),
    )
    slow = length.after_shift["anh"].mean(axis=1)
    yield claim(
        "The longer the segment, the longer ANH takes to switch",
        (
            "Regret after the shift rises at every step",
            f"ANH {_format_values(slow)}",
            _verdict(all(np.diff(slow) > 0)),
        ),
    )
    yield claim("FTBI adjusts to a shift faster (regret after it)", beats_anh(length.after_shift))
    yield claim("FTBI consistently outperforms ANH over the experts K", beats_anh(experts.regret))
    added = [experts.regret[p][-1].mean() - experts.regret[p][0].mean() for p in ("ftbi", "anh")]
    yield claim(
        "FTBI scales better with K",
        (
            "Less regret added from the least K to the greatest",
            f"FTBI {added[0]:+.1f}; ANH {added[1]:+.1f}",
            _verdict(added[0] < added[1]),
        ),
    )
    yield claim(
        "With N = √T, FTBI has significantly less regret", beats_anh(sweeps["many_shifts"].regret)
    )
    yield claim("With Δ = 1/√T, the two have similar regret", _similar(sweeps["small_gap"].regret))
    yield claim(
        "With both, FTBI is no worse than ANH", _no_worse(sweeps["many_shifts_small_gap"].regret)
    )


def timing_claims(seconds: dict[str, np.ndarray]) -> Iterator[Claim]:
    ftbi, anh = (seconds[policy].min(axis=1) for policy in ("ftbi", "anh"))
    # Below 2,000 rounds the fixed cost of a call hides the cost of a round.
    long = ROUNDS >= 2000
    powers = [np.polyfit(np.log(ROUNDS[long]), np.log(s[long]), 1)[0] for s in (ftbi, anh)]
    yield Claim(
        "Timing",
        "Total time grows linearly",
        "From 2,000 rounds on, a fitted power of 0.8 to 1.2",
        f"FTBI {powers[0]:.2f}; ANH {powers[1]:.2f}",
        _verdict(all(0.8 <= power <= 1.2 for power in powers)),
    )
    each = [1e9 * (s / ROUNDS)[long] for s in (ftbi, anh)]
    yield Claim(
        "Timing",
        "Time per round grows logarithmically for both",
        "A fifth higher at 200,000 rounds than at 2,000 (this FTBI's work a round is constant)",
        f"FTBI {_format_values(each[0], '.0f')} ns; ANH {_format_values(each[1], '.0f')} ns",
        _verdict(all(cost[-1] > 1.2 * cost[0] for cost in each)),
    )
    yield Claim(
        "Timing",
        "FTBI is about 10 times as fast across the board",
        "5 to 20 times at every length",
        f"{_format_values(anh / ftbi)} times",
        _verdict(all((anh >= 5 * ftbi) & (anh <= 20 * ftbi))),
    )


def _changes_of_winner(test: ThresholdTest) -> int:
    winners = np.sign(np.diff(running_difference(test.revenue, 50)[1]))
    return int(np.count_nonzero(np.diff(winners[winners != 0])))


def public_claims(tests: dict[str, ThresholdTest]) -> Iterator[Claim]:
    def claim(needs: list[str], text: str, test: str, measured: str, holds: object) -> Claim:
        data = ", ".join(SOURCES[key].title for key in needs)
        if not set(needs) <= set(tests):
            return Claim(data, text, test, "", NOT_RUN)
        return Claim(data, text, test, measured, _verdict(holds))

    lifts = {
        key: [
            lift(tests[key].earned, p, "ftl") if key in tests else np.nan for p in ("ftbi", "anh")
        ]
        for key in SOURCES
    }
    median = np.median(tests["beijing"].series.values) if "beijing" in tests else np.nan
    yield claim(
        ["beijing"],
        "The threshold, 75, is the rounded median",
        "Within 5%",
        f"median {median:g}",
        abs(median - 75) <= 0.05 * 75,
    )
    for key, (ftbi, anh) in lifts.items():
        changes = _changes_of_winner(tests[key]) if key in tests else 0
        yield claim(
            [key],
            "The best system changes several times",
            "At least 3 changes of winner over 50 equal stretches",
            f"{changes} changes",
            changes >= 3,
        )
        yield claim(
            [key],
            "ANH largely outperforms FTL, and FTBI outperforms ANH",
            "ANH's lift over FTL is above 10%, and FTBI's is above ANH's",
            f"FTBI {ftbi:+.1f}%; ANH {anh:+.1f}%",
            ftbi > anh > 10,
        )
    top = np.max(list(lifts.values()))
    yield claim(
        list(SOURCES),
        "Improvements over FTL reach 85%",
        "The largest is within 5 points of that",
        f"{top:+.1f}%",
        abs(top - 85) <= 5,
    )
    margins = [ftbi - anh for ftbi, anh in lifts.values()]
    yield claim(
        list(SOURCES),
        "FTBI's margin over ANH is larger on the first",
        "In points of lift over FTL",
        f"{margins[0]:.1f} and {margins[1]:.1f} points",
        margins[0] > margins[1],
    )


def exchange_claims(publishers: list[Publisher]) -> Iterator[Claim]:
    """These verdicts describe the simulation. They neither confirm nor refute the paper's."""

    def claim(text: str, test: str, measured: str, holds: object) -> Claim:
        return Claim("Simulated auctions", text, test, measured, _verdict(holds))

    over_anh = np.concatenate([publisher.lifts("anh") for publisher in publishers])
    yield claim(
        "FTBI is consistently better than ANH",
        "On nine days in ten",
        f"{sum(over_anh > 0)} of {len(over_anh)} days",
        np.mean(over_anh > 0) >= 0.9,
    )
    best = over_anh.max()
    yield claim("In some cases by more than 4%", "On any day", f"at most {best:+.2f}%", best > 4)
    steady, switching = (
        np.array([np.median(p.lifts("ftl")) for p in publishers if p.switching == wanted])
        for wanted in (False, True)
    )
    yield claim(
        "Where one algorithm is better all day, FTBI essentially matches FTL",
        "Each such publisher's median lift is within 0.5%",
        f"{_format_values(steady, '+.2f')}%",
        all(abs(steady) <= 0.5),
    )
    yield claim(
        "Where the winner switches, FTBI tends to outperform FTL",
        "Each such publisher's median lift is positive",
        f"{_format_values(switching, '+.2f')}%",
        all(switching > 0),
    )
