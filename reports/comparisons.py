"""The lifts of some sums: the policy's, what a split earned, and each algorithm's."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..schemas.records import BASELINES
from .draws import Faults, faults_of_groups
from .intervals import (
    LEAST_EVIDENCE,
    LEAST_SALES,
    SAME,
    TIGHTEST_NEAR,
    Evidence,
    Lift,
    judge,
    kish,
    ratio,
)
from .sums import Sums

LIFTS = ("ftl", "anh", "incumbent", "even", "best")
EARNED_LIFTS = ("incumbent", "even")
Baseline = str | np.ndarray
"""A name, or for each row an algorithm."""

_FEW_BUCKETS = 1.04**2  # Student's t for 64 buckets, against the normal law.
_UNIT_AS_SALES = 1.5
"""A unit adds up several sales, so it is less skewed than one, and 20 are worth LEAST_SALES."""
_SKEW = 3
"""About the Cornish-Fisher correction for a mean that is three standard errors out."""
_HEAVY_TAIL = 0.05
"""A sum more skewed than this has probably not met its largest auctions yet."""
_DOUBT = 10
"""Standard errors: as if each draw stood for a dozen auctions, until that is shown or ruled out."""


def _at(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return table[np.arange(len(table)), columns]


class Comparisons:
    """`parts` are the rows that a single row adds up, if each is to keep its own best algorithm."""

    def __init__(self, sums: Sums, faults: Faults, parts: "Comparisons | None" = None) -> None:
        self.sums, self.faults, self._parts = sums, faults, parts
        self._algorithms = len(sums.settings.algorithms)
        self._lifts: dict[tuple[str, str], Lift] = {}

    def grouped(self, groups: np.ndarray, count: int) -> "Comparisons":
        """`groups` has each row's group, or -1 to leave it out."""
        sums = self.sums.grouped(groups, count)
        parts = self if count == 1 and not groups.any() else None
        return Comparisons(sums, faults_of_groups(sums, groups, self.faults), parts)

    def _by_units(self, variance: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """The variance between auctions, raised to that between units where the log names them."""
        unnamed = 1 - ratio(self.sums.spreads.auctions, self.sums.auctions)
        return np.maximum(variance, _FEW_BUCKETS * spread + (variance.T * unnamed).T)

    @cached_property
    def _tightest_near(self) -> np.ndarray:
        # Early verdicts are held back by the count of selling units, so the boundary need not.
        return TIGHTEST_NEAR / np.minimum(self.sums.unit_size, 10)

    @cached_property
    def sales(self) -> np.ndarray:
        """Each algorithm's effective sales; infinite where too few auctions have such sums."""
        sums = self.sums
        sizes, squares = sums.each("sizes"), sums.each("squares")
        if sums.settings.split:
            by_units = self._by_units(squares, sums.spreads.revenue[:, :-1])
            sales = np.minimum(kish(sizes, squares), _UNIT_AS_SALES * kish(sizes, by_units))
        else:  # A huge sale that every algorithm would have made hides nothing.
            widest = sums.each("lead_squares").max(axis=1, keepdims=True)
            effective = ratio(sizes**2, np.minimum(squares, widest), np.inf)
            sales = np.minimum(sums.each("filled"), effective)
        return np.where((2 * sums.detailed < sums.auctions)[:, None], np.inf, sales)

    def _sales_against(self, algorithm: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Other algorithms that seldom sell do not count if they had next to no traffic."""
        sums, sales = self.sums, self.sales
        usual = ratio(_at(sums.each("sizes"), algorithm), sums.detailed)
        at_stake = usual * (sums.traffic * (sales < LEAST_SALES)).sum(axis=1)
        return np.where(2 * at_stake > error, sales.min(axis=1), _at(sales, algorithm))

    @cached_property
    def _skew(self) -> np.ndarray:
        """By algorithm: the size of the rare auctions that skew its lead over the incumbent."""
        return ratio(np.abs(self.sums.each("lead_cubes")), self.sums.each("lead_squares"))

    @cached_property
    def _comparable(self) -> np.ndarray:
        return self.sums.detailed - self.sums.pinned.sum(axis=1) >= LEAST_EVIDENCE

    def _allowance(self, skew: np.ndarray, error: np.ndarray) -> np.ndarray:
        errors = _DOUBT * self.faults.doubted
        if self.sums.settings.split:  # Whole units skew a side that has far fewer of them.
            draws = np.sqrt(kish(*self.sums.draws.transpose(2, 0, 1)[1:]))
            unevenness = 1 - ratio(draws.min(axis=1), draws.max(axis=1))
            errors = errors + 2 * _SKEW * unevenness / np.sqrt(
                np.maximum(self.sales.min(axis=1), LEAST_SALES)
            )
        skewness = ratio(skew, error)
        for_skew = _SKEW * np.minimum(skewness * (1 + skewness / _HEAVY_TAIL), 1)
        return error * (for_skew.T + errors).T

    def _column(self, over: Baseline) -> np.ndarray:
        """Each row's algorithm; or the number of algorithms, for any other baseline."""
        if not isinstance(over, str):
            return over
        if over == "best":
            return self.sums.algorithm_revenue.argmax(axis=1)
        return np.full(len(self.sums), 0 if over == "incumbent" else self._algorithms)

    def _policy_sums(self, over: Baseline) -> tuple[np.ndarray, ...]:
        """The gain, the baseline, the sums of |d| and d², and what hindsight may have added."""
        sums, column, each = self.sums, self._column(over), self.sums.algorithm_revenue
        name = over if isinstance(over, str) else None
        if name == "best" and self._parts:
            *parts, squares, _ = self._parts._policy_sums(over)
            hindsight = np.sqrt(squares * math.log(self._algorithms)) * (len(squares) > 1)
            return tuple(part.sum(keepdims=True) for part in (*parts, squares, hindsight))
        if name in BASELINES:
            column = np.full(len(sums), BASELINES.index(name))
            others = {"even": each.sum(axis=1) / self._algorithms, "anh": sums.anh}
            baseline = others[name] if name in others else _at(sums.money, column)
        else:
            baseline, column = _at(each, column), len(BASELINES) + column
        gain, differences = sums.policy_revenue - baseline, (sums.sizes, sums.squares)
        return gain, baseline, *(_at(table, column) for table in differences), np.zeros(len(sums))

    def _policy_evidence(self, over: Baseline) -> Evidence:
        sums, column = self.sums, self._column(over)
        gain, baseline, sizes, squares, hindsight = self._policy_sums(over)
        error, sales = np.sqrt(squares), self.sales.min(axis=1)
        if sums.settings.split:
            # A rival policy, which has no buckets, is taken to be as noisy as an even split.
            plain = sums.squares[
                :, [*range(len(BASELINES), sums.squares.shape[1]), len(BASELINES) - 1]
            ]
            error *= np.sqrt(
                _at(ratio(self._by_units(plain, sums.spreads.policy), plain, 1), column)
            )
        elif (column < self._algorithms).all():
            sales = self._sales_against(column, error)
        return Evidence(
            gain.astype(float),
            baseline.astype(float),
            error,
            kish(sizes, squares),
            sales,
            (squares == 0) & (sums.auctions >= LEAST_EVIDENCE),
            self.faults.spoil_policies,
            self._allowance(self._skew.max(axis=1), error) + hindsight,
            np.full(len(sums), TIGHTEST_NEAR),
        )

    def policy(self, over: Baseline) -> Lift:
        """Over one of LIFTS, another policy, or an algorithm. On a split it is an estimate."""
        return self._kept("policy", over, lambda over: judge(self._policy_evidence(over)))

    def _kept(self, whose: str, over: Baseline, compute: Callable[[Baseline], Lift]) -> Lift:
        if not isinstance(over, str):
            return compute(over)
        if (whose, over) not in self._lifts:
            self._lifts[whose, over] = compute(over)
        return self._lifts[whose, over]

    def earned(self, over: Baseline) -> Lift:
        """What a split really earned, over one of EARNED_LIFTS or over an algorithm."""
        return self._kept("earned", over, self._earned)

    def _earned(self, over: Baseline) -> Lift:
        sums, column = self.sums, self._column(over)
        gain, sizes, squares, cubes = (
            _at(sums.gains(name), column) for name in ("gain", "sizes", "squares", "cubes")
        )
        error = np.sqrt(self._by_units(squares, _at(sums.spreads.earned, column)))
        single = (column < self._algorithms).all()
        evidence = Evidence(
            gain,
            sums.earned.astype(float) - gain,
            error,
            kish(sizes, squares),
            self._sales_against(column, error) if single else self.sales.min(axis=1),
            (squares == 0) & self._comparable,
            self.faults.spoil_all,
            self._allowance(ratio(np.abs(cubes), squares), error),
            self._tightest_near,
            noise_in_baseline=1.0,
        )
        lift = judge(evidence)
        for end in lift[1:5]:  # An even split earns just what an even split does.
            end[lift.verdict == SAME] = lift.value[lift.verdict == SAME]
        return lift

    @cached_property
    def _compared(self) -> tuple[np.ndarray, np.ndarray]:
        """By algorithm: its revenue on the days with details, and the auctions it stands for."""
        sums = self.sums
        if not sums.settings.split:
            return sums.detailed_revenue, sums.detailed[:, None]
        revenue = sums.detailed_revenue - sums.gains("pinned_revenue")[:, :-1]
        return revenue, sums.detailed_draws[:, :, 1] - sums.pinned

    @cached_property
    def revenue_per_auction(self) -> np.ndarray:
        """By algorithm. While shares stand still, it is the plain mean of the auctions it ran."""
        sums = self.sums
        auctions = sums.draws[:, :, 1] if sums.settings.split else sums.auctions[:, None]
        of_all = ratio(sums.algorithm_revenue.astype(float), auctions, np.nan)
        compared = (self._compared[1] > 0).any(axis=1, keepdims=True)
        return np.where(compared, ratio(*self._compared, np.nan), of_all)

    @cached_property
    def fill_rate(self) -> np.ndarray:
        return ratio(self.sums.each("filled"), self._compared[1], np.nan)

    @cached_property
    def traffic(self) -> np.ndarray:
        """The auctions that each algorithm ran in a split, or that the policy served it."""
        sums = self.sums
        if sums.settings.split:
            return sums.draws[:, :, 0]
        return np.where((sums.detailed == sums.auctions)[:, None], sums.traffic, np.nan)

    def _errors_of_leads(self) -> np.ndarray:
        """The standard error of each algorithm's revenue per auction less the incumbent's."""
        sums = self.sums
        if not sums.settings.split:
            return ratio(np.sqrt(sums.each("lead_squares")), sums.detailed[:, None])
        (revenue, weights), squared_weights = (
            self._compared,
            sums.detailed_draws[:, :, 2] - sums.pinned,
        )
        mean, weighted = ratio(revenue, weights), sums.gains("weighted")[:, :-1]
        squares = sums.each("squares") - mean * (2 * weighted - mean * squared_weights)
        # Errors are taken relative to the means, or a side that missed its large sales would seem
        # both poor and precise. No mean is known better than to a millionth.
        relative = ratio(np.maximum(squares, weights**2), revenue**2)
        both = self._by_units(relative + relative[:, :1], sums.spreads.leads[:, :-1])
        return np.sqrt(both * np.abs(mean * mean[:, :1]))

    @cached_property
    def algorithms(self) -> Lift:
        """By row and algorithm, its lift over the incumbent."""
        sums, auctions = self.sums, self.sums.auctions[:, None]
        error = self._errors_of_leads() * auctions
        squares, totals = sums.each("lead_squares"), self.revenue_per_auction * auctions
        evidence = Evidence(
            totals - totals[:, :1],
            np.broadcast_to(totals[:, :1], totals.shape),
            error,
            kish(sums.each("lead_sizes"), squares),
            np.minimum(self.sales, self.sales[:, :1]),
            (squares == 0) & self._comparable[:, None],
            np.broadcast_to(self.faults.spoil_all[:, None], totals.shape),
            self._allowance(self._skew, error),
            self._tightest_near[:, None],
            noise_in_baseline=0.5 * sums.settings.split,
        )
        return judge(evidence)
