"""A traffic split: inverse propensity scoring, with variances clustered by randomisation unit."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa

from ...learners.policy import policy_named
from ...schemas.records import BASELINES
from ..columns import Columns, lift_columns, money_column, text_column
from ..diagnostics import DataWarning, Faults, PublisherNames
from ..intervals import (
    BETTER,
    MIN_SALES,
    MIXTURE_RHO,
    SAME,
    VERDICTS,
    WITHHELD,
    Evidence,
    Lift,
    effective_size,
    estimate_lift,
    ratio,
)
from ..money import Money
from ..sums import Sums
from .base import EARNED_LIFTS, SKEW, Baseline, Estimator, Switching, Wording, per_row
from .split_faults import faults, faults_of_groups, faults_of_parts
from .split_warnings import split_warnings

_FEW_BUCKETS = 1.04**2  # Student's t for 64 buckets, against the normal distribution.
_UNIT_AS_SALES = 1.5
"""A unit adds up several sales, so it is less skewed than one, and 20 are worth MIN_SALES."""
_MISSING_AS_SALES = 10
"""A missing row is taken to be worth this many mean sales."""
_SUSPECT_MARGIN = 10
"""Standard errors: as if each draw covered a dozen auctions, until that is shown or ruled out."""


def _relative_variance(arm: Callable[[str], np.ndarray]) -> np.ndarray:
    """Of an arm's mean, relative to it, or one that missed its large sales would seem both poor
    and precise. No mean is known better than to a millionth."""
    revenue, weights = arm("revenue"), arm("weights")
    mean = ratio(revenue, weights)
    squares = arm("squares") - mean * (2 * arm("weighted") - mean * arm("squared_weights"))
    return ratio(np.maximum(squares, weights**2), revenue**2)


class SplitEstimator(Estimator):
    records_earned = checks_draws = True
    min_auctions_for_scale = 8
    noise_in_incumbent = 0.5
    wording = Wording(
        policy_earned="would have earned an estimated",
        while_leading=(
            "To cut the cost, give {name} nine tenths of the traffic meanwhile. The answer will "
            "then take longer."
        ),
        while_unclear=(
            "No algorithm is clearly ahead on that traffic yet. Shares that the forecast policy "
            "sets keep the cost low, as they follow the evidence."
        ),
        traffic_heading="traffic",
        older_days=(
            "lack what was really earned, the hours, the fill rates and the A/B table's "
            "intervals, and were not checked for rare sales or for repeated draws"
        ),
        explain_note=(
            "These are the policy's choices; what was really served is in the log. The amounts are "
            "estimates from a traffic split."
        ),
        page={
            "revenue": "Estimated revenue",
            "traffic": "Traffic",
            "shares": "Share of traffic",
            "nextShares": "Share of traffic to give",
            "algorithmsNote": (
                "Each auction is weighted by 1 ÷ its share, so that shares which move favour no "
                "algorithm."
            ),
            "policiesTitle": "against other ways to choose, estimated",
            "policiesNote": (
                "What {policy} would have earned had it served all the traffic. This is not money "
                "that was earned."
            ),
            "hadEarned": "is estimated to have earned",
            "choicesNote": "What was really served is in the chart of the share of traffic.",
            "waitingNote": "assumes that the shares stay as they were on the last day",
        },
    )

    @classmethod
    def find_faults(cls, sums: Sums, pooled: bool = True) -> Faults:
        return faults(sums, pooled)

    @classmethod
    def _find_faults_of_parts(
        cls, parts: Sums, owners: np.ndarray, is_current: np.ndarray, publishers: Faults
    ) -> tuple[Faults, Faults]:
        return faults_of_parts(parts, owners, is_current, publishers)

    def _find_faults_of_groups(self, sums: Sums, groups: np.ndarray) -> Faults:
        return faults_of_groups(sums, groups, self.faults)

    @property
    def traffic(self) -> np.ndarray:
        return self.sums.draws[:, :, 0]

    @property
    def observed_auctions(self) -> np.ndarray:
        return self.traffic

    @property
    def compared_auctions(self) -> np.ndarray:
        return self.sums.traffic - self.sums.pinned

    def _totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sums.algorithm_revenue.astype(float), self.sums.draws[:, :, 1]

    def _compared_totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sums.arm("revenue"), self.sums.arm("weights")

    def _relative_to_whole(self, values: np.ndarray) -> np.ndarray:
        """`values` are the incumbent's, beside each algorithm. NaN where it earned nothing."""
        compared, parts = self.sums.compared, ratio(values, values[:, :1], np.nan)
        return np.where(compared == compared[:, :1], 1, np.where(parts > 0, parts, np.nan))

    @cached_property
    def _price_levels(self) -> np.ndarray:
        revenue, weights = map(self.sums.incumbent_arm, ("revenue", "weights"))
        return self._relative_to_whole(ratio(revenue, weights, np.nan))

    @cached_property
    def _coverage(self) -> np.ndarray:
        return np.nan_to_num(self._relative_to_whole(self.sums.incumbent_arm("revenue")), nan=1)

    def _incumbent_sales(self) -> np.ndarray:
        beside = effective_size(*map(self.sums.incumbent_arm, ("sizes", "squares")))
        return np.minimum(self.sales[:, :1], np.where(self._coverage == 1, np.inf, beside))

    def _clustered(self, variance: np.ndarray, between_units: np.ndarray) -> np.ndarray:
        """The variance between auctions, raised to that between units where the log names them."""
        without_unit = 1 - ratio(self.sums.cluster_variances.auctions, self.sums.auctions)
        return np.maximum(variance, _FEW_BUCKETS * between_units + (variance.T * without_unit).T)

    @cached_property
    def _rho(self) -> np.ndarray:
        # The count of selling units already holds back early verdicts, so the boundary need not.
        return MIXTURE_RHO / np.minimum(self.sums.unit_size, 10)

    @cached_property
    def _bias(self) -> np.ndarray:
        """As if all were dear sales of one algorithm that has half of the traffic."""
        sizes, sales = (self.sums.by_algorithm(name).sum(axis=1) for name in ("sizes", "filled"))
        return 2 * self.sums.missing * _MISSING_AS_SALES * ratio(sizes, sales)

    def _effective_sales(self) -> np.ndarray:
        sizes, squares = self.sums.by_algorithm("sizes"), self.sums.by_algorithm("squares")
        clustered = self._clustered(squares, self.sums.cluster_variances.revenue[:, :-1])
        return np.minimum(
            effective_size(sizes, squares), _UNIT_AS_SALES * effective_size(sizes, clustered)
        )

    def _extra_margin(self) -> np.ndarray:
        # Whole units skew an arm that has far fewer of them.
        sums = self.sums
        draws = np.sqrt(effective_size(*sums.draws.transpose(2, 0, 1)[1:]))
        if not sums.is_uniform:
            draws = effective_size(sums.arm("weights"), sums.arm("squared_weights"))
            draws = np.sqrt(ratio(draws, sums.compared))
        imbalance = 1 - ratio(np.where(sums.has_run, draws, np.inf).min(axis=1), draws.max(axis=1))
        sales = np.maximum(self.sales.min(axis=1), MIN_SALES)
        return _SUSPECT_MARGIN * self.faults.suspect + 2 * SKEW * imbalance / np.sqrt(sales)

    def _lead_errors(self) -> np.ndarray:
        sums = self.sums
        relative = _relative_variance(sums.arm) + _relative_variance(sums.incumbent_arm)
        both = self._clustered(relative, sums.cluster_variances.leads[:, :-1])
        mean = ratio(*self._compared_totals()) / np.nan_to_num(self._price_levels, nan=1)
        return np.sqrt(both * np.abs(mean * mean[:, :1]))

    def _policy_error(self, column: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A rival policy has no buckets, and is assumed to have an even split's design effect.
        squares, even = self.sums.squares, len(BASELINES) - 1
        independent = squares[:, [*range(len(BASELINES), squares.shape[1]), even]]
        clustered = self._clustered(independent, self.sums.cluster_variances.policy)
        design_effect = per_row(ratio(clustered, independent, 1), column)
        return error * np.sqrt(design_effect), self._least_sales(error)

    def earned(self, over: Baseline) -> Lift:
        return self._cached("earned", over, self._earned)

    def _earned(self, over: Baseline) -> Lift:
        sums, column = self.sums, self._column(over)
        gain, sizes, squares, cubes = (
            per_row(sums.gains(name), column) for name in ("gain", "sizes", "squares", "cubes")
        )
        error = np.sqrt(self._clustered(squares, per_row(sums.cluster_variances.earned, column)))
        evidence = Evidence(
            gain,
            sums.earned.astype(float) - gain,
            error,
            effective_size(sizes, squares),
            self._sales_for(column, error),
            (squares == 0) & self._comparable,
            self.faults.invalidates_all,
            self._correction(ratio(np.abs(cubes), squares), error),
            self._rho,
            noise_in_baseline=1.0,
            bias=self._bias / 2,
        )
        lift = estimate_lift(evidence)
        for end in lift[1:5]:  # An even split differs from itself by exactly zero.
            end[lift.verdict == SAME] = lift.value[lift.verdict == SAME]
        return lift

    def switching(self, algorithm: np.ndarray) -> Switching:
        """The actual revenue counts, as well as the policy's estimate."""
        policy, earned = self.policy(algorithm), self.earned(algorithm)
        # A fixed split earns less than its better arm, which says nothing against switching.
        use_earned = (policy.verdict == WITHHELD) | ((earned.gain > 0) & (self.sums.detailed > 0))
        pairs = zip(earned.evidence, policy.evidence, strict=True)
        verdict = np.where(earned.verdict == BETTER, BETTER, policy.verdict)
        evidence = Evidence(*(np.where(use_earned, *pair) for pair in pairs))
        return Switching(evidence, verdict, earned.verdict != BETTER)

    @property
    def shares_served(self) -> np.ndarray:
        return ratio(self.traffic, self.sums.auctions[:, None])

    def extra_columns(self) -> Columns:
        sums, logged = self.sums, self.logged
        columns = {
            "sample_ratio_mismatch": pa.array(self.faults.mismatched.any(axis=1)),
            "earned": money_column(logged.earned, logged.detailed < logged.auctions),
        }
        for name in EARNED_LIFTS:
            columns |= lift_columns(f"earned_vs_{name}", self.earned(name).ends)
        verdicts = np.where(sums.detailed > 0, self.earned("incumbent").verdict, -1)
        return columns | {"earned_verdict": text_column(VERDICTS, verdicts)}

    def warnings(self, overall: Estimator, names: PublisherNames) -> Iterator[DataWarning]:
        return split_warnings(self, overall, names)

    def assumptions(self, all_faulty: bool) -> list[str]:
        lines = ["Revenues are estimates from a traffic split, except for what it really earned."]
        if not self.sums.cluster_variances.auctions.any() and not all_faulty:
            lines += [
                "The intervals assume a separate draw for each auction. If the split is by user or "
                "page, add a split_unit column."
            ]
        return lines

    def policy_tip(self, overall: Estimator, names: PublisherNames, money: Money) -> str | None:
        if policy_named(self.sums.settings.policy).adaptive_shares:
            return None
        return (
            "On a split, try --policy forecast. It is made for one: it keeps what it has learned "
            "from day to day, and sets each algorithm's share by how sure it is"
        )
