"""A traffic split: inverse propensity scoring, with variances clustered by randomisation unit."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ...schemas.records import BASELINES
from ..diagnostics import DataWarning, Faults, PublisherNames
from ..intervals import (
    MIN_SALES,
    MIXTURE_RHO,
    Evidence,
    effective_size,
    ratio,
)
from ..sums import Sums
from .base import SKEW, Baseline, Estimator, per_row
from .served import ServedEstimator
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


class SplitEstimator(ServedEstimator):
    checks_draws = True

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

    def _earned_evidence(self, over: Baseline) -> Evidence:
        sums, column = self.sums, self._column(over)
        gain, sizes, squares, cubes = (
            per_row(sums.gains(name), column) for name in ("gain", "sizes", "squares", "cubes")
        )
        error = np.sqrt(self._clustered(squares, per_row(sums.cluster_variances.earned, column)))
        return Evidence(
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
