"""From sums to lifts: the policy's, each algorithm's, and that of the actual revenue."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ...schemas.records import BASELINES
from ..columns import Columns
from ..diagnostics import DataWarning, Faults, PublisherNames, Withheld
from ..intervals import (
    ALPHA,
    MIN_FOR_INTERVAL,
    MIN_SALES,
    MIXTURE_RHO,
    Evidence,
    Lift,
    effective_size,
    estimate_lift,
    ratio,
)
from ..money import Money
from ..phases import Phases
from ..sums import Sums

LIFTS = ("ftl", "anh", "incumbent", "even", "best")
EARNED_LIFTS = ("incumbent", "even")
Baseline = str | np.ndarray
"""A name, or for each row an algorithm."""

SKEW = 3
"""About the Cornish-Fisher correction for a mean that is three standard errors out."""
_HEAVY_TAIL = 0.05
"""A sum more skewed than this has probably not seen its largest auctions yet."""


class Wording(NamedTuple):
    """The text that differs between kinds of log. {policy} stands for the policy's name."""

    policy_earned: str
    """Between the policy's name and its lift, in the first sentence."""
    while_leading: str
    """How to cut the cost of waiting, if the algorithm {name} is clearly ahead."""
    while_unclear: str
    """The same, if none is."""
    traffic_heading: str
    """In the terminal's table of algorithms."""
    older_days: str
    """What days that an earlier release summed are missing."""
    explain_note: str
    """The last line of `ftbi explain`."""
    page: dict[str, str]
    """The page's `data.labels`."""


class Switching(NamedTuple):
    """What switching adds to serving one algorithm."""

    evidence: Evidence
    verdict: np.ndarray
    estimated: np.ndarray
    """The verdict rests on a policy's estimated revenue, not on actual revenue."""


def per_row(table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return table[np.arange(len(table)), columns]


class Estimator(ABC):
    """The lifts of each row of some sums. Each kind of log has a subclass.

    A subclass supplies the abstract members, which give confidence sequences on normal-mixture
    boundaries. For another method it overrides `policy`, `earned` and `algorithms`.
    """

    wording: ClassVar[Wording]
    records_earned: ClassVar[bool] = False
    """The log has the revenue that was actually earned, and `earned` is implemented."""
    checks_draws: ClassVar[bool] = False
    """`find_faults` catches an order of rows that leaks outcomes, so ties need only a warning."""
    min_auctions_for_scale: ClassVar[int] = 0
    """Observed for each algorithm, before the run's totals are checked for mixed money units."""
    noise_in_incumbent: ClassVar[float] = 0.0
    """The fraction of the variance of an algorithm's lead that comes from the incumbent."""

    def __init__(
        self, sums: Sums, faults: Faults, logged: Sums | None = None, parts: Self | None = None
    ) -> None:
        """`parts` are the rows that a single row adds up, if each keeps its own best algorithm."""
        self.sums, self.faults, self._parts = sums, faults, parts
        self.logged = sums if logged is None else logged
        """For totals. It also has the past phases, which `sums` leaves out of the comparisons."""
        self.alpha = np.full(len(sums), ALPHA)
        """By row, for its verdicts. It may be lowered until the first lift is asked for."""
        self._algorithms = sums.width
        self._lifts: dict[tuple[str, str], Lift] = {}

    @classmethod
    def find_faults(cls, sums: Sums, pooled: bool = True) -> Faults:
        """`pooled` says that the rows are the publishers of one log."""
        return Faults.none(sums)

    @classmethod
    def by_day_phase_and_publisher(
        cls, phases: Phases, owners: np.ndarray, withheld: Withheld | None = None
    ) -> tuple[Self, Self, Self]:
        """`owners` has each day's publisher, and `withheld` a row for each publisher."""
        (days, logged_days), (totals, logged) = phases.by_day(), phases.by_publisher()
        by_phase, phase_owners, is_current = phases.by_phase
        faults = cls.find_faults(totals)
        phase_faults, faults = cls._find_faults_of_parts(by_phase, phase_owners, is_current, faults)
        day_faults, faults = cls._find_faults_of_parts(days, owners, phases.is_current_day, faults)
        if withheld:
            own, faults = faults, faults.inheriting(withheld)
            added = Withheld(faults.inherited, faults.predicted & ~own.predicted)
            day_faults = day_faults.inheriting(added.take(owners))
            phase_faults = phase_faults.inheriting(added.take(phase_owners))
        return (
            cls(days, day_faults, logged_days),
            cls(by_phase, phase_faults),
            cls(totals, faults, logged),
        )

    @classmethod
    def _find_faults_of_parts(
        cls, parts: Sums, owners: np.ndarray, is_current: np.ndarray, publishers: Faults
    ) -> tuple[Faults, Faults]:
        """Returns the faults of days or phases, and the publishers' in the light of those."""
        return Faults.none(parts), publishers

    def _find_faults_of_groups(self, sums: Sums, groups: np.ndarray) -> Faults:
        return Faults.none(sums)

    def grouped(self, groups: np.ndarray, count: int) -> Self:
        """`groups` has each row's group, or -1 to leave it out."""
        sums = self.sums.grouped(groups, count)
        parts = self if count == 1 and not groups.any() else None
        logged = sums if self.logged is self.sums else self.logged.grouped(groups, count)
        faults = self._find_faults_of_groups(sums, groups)
        faults.incomplete[groups[self.faults.incomplete & (groups >= 0)]] = True
        return type(self)(sums, faults, logged, parts)

    def by_name(self, groups: np.ndarray, whole: Self) -> Self:
        """For the A/B table of `whole`, which is these rows `grouped`: a column for each name.

        It covers the rows whose incumbent is the first of the algorithms.
        """
        if (self.sums.columns == self.sums.columns[:1]).all():
            return whole
        groups = np.where(self.sums.columns[:, 0] == 0, groups, -1)
        sums = self.sums.grouped_by_name(groups, len(whole.sums))
        mismatched = whole.faults.mismatched.any(axis=1, keepdims=True).repeat(sums.width, axis=1)
        return type(self)(sums, whole.faults._replace(mismatched=mismatched))

    def take(self, rows: np.ndarray) -> Self:
        """An estimator keeps what it computes, so a large one is best used in parts."""
        logged = None if self.logged is self.sums else self.logged.take(rows)
        some = type(self)(self.sums.take(rows), self.faults.take(rows), logged)
        some.alpha = self.alpha[rows]
        return some

    # What a kind of log must supply. Arrays have a column for each algorithm, or one for all.

    @property
    @abstractmethod
    def traffic(self) -> np.ndarray:
        """The auctions that each algorithm served, for the A/B table."""

    @property
    @abstractmethod
    def observed_auctions(self) -> np.ndarray:
        """The auctions in which each algorithm's revenue was observed."""

    @property
    @abstractmethod
    def compared_auctions(self) -> np.ndarray:
        """Those among them that have detailed sums and compare algorithms."""

    @abstractmethod
    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each algorithm's revenue, and the number of auctions that this represents."""

    @abstractmethod
    def _compared_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The same, over the compared auctions alone."""

    @abstractmethod
    def _effective_sales(self) -> np.ndarray:
        """The effective sample size of each algorithm's sales."""

    @abstractmethod
    def _lead_errors(self) -> np.ndarray:
        """The standard error of each algorithm's revenue per auction minus the incumbent's."""

    @abstractmethod
    def _policy_error(self, column: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard error of the policy's gain over `_column`, and the sales behind it.

        `error` treats auctions as independent.
        """

    @abstractmethod
    def policy_tip(self, overall: "Estimator", names: PublisherNames, money: Money) -> str | None:
        """Suggests a better policy for these publishers, if there is one."""

    # What it may add.

    def earned(self, over: Baseline) -> Lift:
        """The lift of the actual revenue, over one of EARNED_LIFTS or over an algorithm."""
        raise NotImplementedError("this kind of log has no actual revenue")

    def switching(self, algorithm: np.ndarray) -> Switching:
        policy = self.policy(algorithm)
        return Switching(policy.evidence, policy.verdict, np.zeros(len(algorithm), bool))

    @property
    def shares_served(self) -> np.ndarray:
        """Each algorithm's share of the real traffic. Unless the log says, the incumbent had it."""
        return np.eye(1, self._algorithms).repeat(len(self.sums), axis=0)

    @property
    def noun(self) -> str:
        """What `auctions` counts."""
        return "auction"

    def extra_columns(self) -> Columns:
        """For lift.csv and publishers.csv."""
        return {}

    def warnings(self, overall: "Estimator", names: PublisherNames) -> Iterator[DataWarning]:
        """About these publishers, beyond the checks that all kinds share."""
        return iter(())

    def assumptions(self, all_faulty: bool) -> list[str]:
        return []

    def _extra_margin(self) -> np.ndarray | float:
        """In standard errors, added to the anytime margin."""
        return 0.0

    @cached_property
    def _price_levels(self) -> np.ndarray | float:
        """The incumbent's revenue per auction while each algorithm ran, as a part of its mean."""
        return 1.0

    @cached_property
    def _coverage(self) -> np.ndarray | float:
        """The part of the incumbent's revenue that it earned while each algorithm ran."""
        return 1.0

    def _incumbent_sales(self) -> np.ndarray:
        return self.sales[:, :1]

    @cached_property
    def _bias(self) -> np.ndarray:
        """How far the missing rows could have moved one algorithm's total from another's."""
        return np.zeros(len(self.sums))

    @cached_property
    def _rho(self) -> np.ndarray:
        return np.full(len(self.sums), MIXTURE_RHO)

    # What all kinds share.

    @cached_property
    def sales(self) -> np.ndarray:
        """Each algorithm's effective sales; infinite where too few auctions have such sums."""
        unknown = 2 * self.sums.detailed < self.sums.auctions
        return np.where(unknown[:, None] | ~self.sums.has_run, np.inf, self._effective_sales())

    def _least_sales(self, error: np.ndarray) -> np.ndarray:
        """Of any algorithm, except one that ran too briefly to matter beside this error."""
        sums = self.sums
        mean_size = ratio(sums.by_algorithm("sizes")[:, 0], sums.compared[:, 0])
        is_brief = 2 * mean_size[:, None] * sums.traffic < error[:, None]
        is_brief &= sums.compared < sums.compared[:, :1]
        return np.where(is_brief, np.inf, self.sales).min(axis=1)

    def _sales_for(self, column: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The effective sales behind a comparison with `_column`.

        Against one algorithm, others that rarely sell are ignored if they had almost no traffic.
        """
        sums, sales = self.sums, self.sales
        if not (column < self._algorithms).all():
            return self._least_sales(error)
        mean_size = ratio(per_row(sums.by_algorithm("sizes"), column), sums.detailed)
        at_stake = mean_size * (sums.traffic * (sales < MIN_SALES)).sum(axis=1)
        return np.where(2 * at_stake > error, sales.min(axis=1), per_row(sales, column))

    @cached_property
    def _skew(self) -> np.ndarray:
        """By algorithm: the size of the rare auctions that skew its lead over the incumbent."""
        return ratio(
            np.abs(self.sums.by_algorithm("lead_cubes")), self.sums.by_algorithm("lead_squares")
        )

    @cached_property
    def _comparable(self) -> np.ndarray:
        return self.sums.detailed - self.sums.pinned.sum(axis=1) >= MIN_FOR_INTERVAL

    def _correction(self, skew: np.ndarray, error: np.ndarray) -> np.ndarray:
        skewness = ratio(skew, error)
        for_skew = SKEW * np.minimum(skewness * (1 + skewness / _HEAVY_TAIL), 1)
        return error * (for_skew.T + self._extra_margin()).T

    def _column(self, over: Baseline) -> np.ndarray:
        """Each row's algorithm; or the number of algorithms, for any other baseline."""
        if not isinstance(over, str):
            return over
        if over == "best":
            gains = self.sums.policy_gains
            return np.where(self.sums.has_run, gains, gains[:, :1] + 1).argmin(axis=1)
        return np.full(len(self.sums), 0 if over == "incumbent" else self._algorithms)

    def _policy_sums(self, over: Baseline) -> tuple[np.ndarray, ...]:
        """The gain, the baseline, the sums of |d| and d², and the selection bias of hindsight."""
        sums, column = self.sums, self._column(over)
        name = over if isinstance(over, str) else None
        if name == "best" and self._parts:
            *parts, squares, _ = self._parts._policy_sums(over)
            hindsight = np.sqrt(squares * math.log(self._algorithms)) * (len(squares) > 1)
            return tuple(part.sum(keepdims=True) for part in (*parts, squares, hindsight))
        if name in BASELINES:
            column = np.full(len(sums), BASELINES.index(name))
            others = {"even": sums.even_revenue, "anh": sums.anh}
            baseline = others[name] if name in others else per_row(sums.money, column)
        else:
            baseline = sums.policy_revenue - per_row(sums.policy_gains, column)
            column = len(BASELINES) + column
        gain, differences = sums.policy_revenue - baseline, (sums.sizes, sums.squares)
        return (
            gain,
            baseline,
            *(per_row(table, column) for table in differences),
            np.zeros(len(sums)),
        )

    def _policy_evidence(self, over: Baseline) -> Evidence:
        sums, column = self.sums, self._column(over)
        gain, baseline, sizes, squares, hindsight = self._policy_sums(over)
        error, sales = self._policy_error(column, np.sqrt(squares))
        return Evidence(
            gain.astype(float),
            baseline.astype(float),
            error,
            effective_size(sizes, squares),
            sales,
            (squares == 0) & (sums.auctions >= MIN_FOR_INTERVAL),
            self.faults.invalidates_policies,
            self._correction(self._skew.max(axis=1), error) + hindsight,
            np.full(len(sums), MIXTURE_RHO),
            bias=self._bias,
        )

    def _estimate(self, evidence: Evidence) -> Lift:
        alpha = self.alpha[:, None] if evidence.gain.ndim > 1 else self.alpha
        return estimate_lift(evidence._replace(alpha=alpha))

    def policy(self, over: Baseline) -> Lift:
        """Over one of LIFTS, another policy, or an algorithm."""
        return self._cached(
            "policy", over, lambda over: self._estimate(self._policy_evidence(over))
        )

    def _cached(self, subject: str, over: Baseline, compute: Callable[[Baseline], Lift]) -> Lift:
        if not isinstance(over, str):
            return compute(over)
        if (subject, over) not in self._lifts:
            self._lifts[subject, over] = compute(over)
        return self._lifts[subject, over]

    @cached_property
    def revenue_per_auction(self) -> np.ndarray:
        """By algorithm. While shares are constant, it is the plain mean of the auctions it ran.

        One that ran for part of the time is put at the incumbent's prices of the whole time.
        """
        revenue, auctions = self._compared_totals()
        compared = (auctions > 0).any(axis=1, keepdims=True)
        means = ratio(revenue, auctions, np.nan) / self._price_levels
        return np.where(compared, means, ratio(*self._totals(), np.nan))

    @cached_property
    def revenue_per_thousand(self) -> np.ndarray:
        return 1000 * self.revenue_per_auction

    @cached_property
    def fill_rate(self) -> np.ndarray:
        return ratio(self.sums.by_algorithm("filled"), self._compared_totals()[1], np.nan)

    @cached_property
    def algorithms(self) -> Lift:
        """By row and algorithm, its lift over the incumbent."""
        return self._estimate(self._algorithms_evidence())

    def _algorithms_evidence(self) -> Evidence:
        sums, auctions = self.sums, self.sums.auctions[:, None]
        error = self._lead_errors() * auctions
        squares, totals = sums.by_algorithm("lead_squares"), self.revenue_per_auction * auctions
        return Evidence(
            totals - totals[:, :1],
            np.broadcast_to(totals[:, :1], totals.shape),
            error,
            effective_size(sums.by_algorithm("lead_sizes"), squares),
            np.where(np.isnan(totals), 0, np.minimum(self.sales, self._incumbent_sales())),
            (squares == 0)
            & self._comparable[:, None]
            & ~(np.isnan(totals) & (not sums.is_uniform)),
            np.broadcast_to(self.faults.invalidates_all[:, None], totals.shape),
            self._correction(self._skew / self._coverage, error),
            self._rho[:, None],
            noise_in_baseline=self.noise_in_incumbent,
            bias=self._bias[:, None],
        )
