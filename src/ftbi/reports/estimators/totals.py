"""Totals: algorithms are compared within each period, and noise is estimated between periods."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pyarrow as pa

from ...schemas.records import NOMINAL_REQUESTS
from ...schemas.times import HOUR
from ..columns import Columns
from ..diagnostics import DataWarning, Faults, PublisherNames, too_many_missing
from ..intervals import (
    MIN_PERIODS,
    MIXTURE_RHO,
    Evidence,
    Lift,
    effective_size,
    ratio,
)
from ..sums import Sums
from .base import SKEW, Baseline, Estimator, per_row
from .served import ServedEstimator

_ROUNDING = 1e-6
"""A difference that is this small beside the revenue comes from rounding the shares."""


def _between_periods(
    gain: np.ndarray,
    sizes: np.ndarray,
    squares: np.ndarray,
    cubes: np.ndarray | None,
    count: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From sums over `count` periods: the gain's error, the effective periods, and the skew's size.

    A few large periods count as few. Normal differences have a Kish size of 2/π of their number.
    """
    periods = np.minimum(count, math.pi / 2 * effective_size(sizes, squares))
    mean = ratio(gain, periods)
    spread = np.maximum(squares - gain * mean, 0)
    third = 0 * spread if cubes is None else cubes - 3 * mean * squares + 2 * gain * mean**2
    error = np.sqrt(spread * ratio(periods, periods - 1, 1))
    return error, np.maximum(periods, 1), np.minimum(ratio(np.abs(third), spread), error)


class TotalsEstimator(ServedEstimator):
    wording = ServedEstimator.wording._replace(
        explain_note=(
            "These are the policy's choices; what was really served is in the log. A round is one "
            "period of totals, and the amounts are estimates."
        ),
        page=ServedEstimator.wording.page
        | {
            "algorithmsNote": (
                "Algorithms are compared by revenue per request within each period, so that shares "
                "which move between periods favour none."
            )
        },
    )

    @classmethod
    def find_faults(cls, sums: Sums, pooled: bool = True) -> Faults:
        return Faults.none(sums)._replace(incomplete=too_many_missing(sums, sums.rows_used))

    @classmethod
    def _find_faults_of_parts(
        cls, parts: Sums, owners: np.ndarray, is_current: np.ndarray, publishers: Faults
    ) -> tuple[Faults, Faults]:
        return Faults.none(parts)._replace(incomplete=publishers.incomplete[owners]), publishers

    def _find_faults_of_groups(self, sums: Sums, groups: np.ndarray) -> Faults:
        return self.find_faults(sums)

    @property
    def noun(self) -> str:
        return (
            "period" if 0 < self.logged.uncounted.sum() == self.logged.auctions.sum() else "request"
        )

    @cached_property
    def _requests(self) -> np.ndarray:
        """By algorithm, as many as would be as precise if each had all of a period's traffic."""
        return effective_size(*map(self.sums.by_period, ("requests", "squares")))

    def _effective_sales(self) -> np.ndarray:
        """A lower bound: revenue from n sales a period varies by at least 1/√n of itself."""
        sums, periods = self.sums, self.sums.by_period("periods")
        kish = effective_size(sums.by_algorithm("sizes"), sums.by_algorithm("squares"))
        return np.minimum(ratio(periods * kish, periods - kish, np.inf), self._requests) * (
            kish > 0
        )

    def _compared_totals(self) -> tuple[np.ndarray, np.ndarray]:
        sums = self.sums
        per_request = ratio(sums.auctions, sums.auctions + (NOMINAL_REQUESTS - 1) * sums.uncounted)
        revenue = sums.by_period("baseline") + sums.by_period("gain")
        return revenue, sums.by_period("requests") * per_request[:, None]

    @cached_property
    def _price_levels(self) -> np.ndarray:
        prices = ratio(self.sums.by_period("baseline"), self.sums.by_period("requests"))
        return np.where(prices > 0, ratio(prices, prices[:, :1], 1), 1)

    @cached_property
    def revenue_per_thousand(self) -> np.ndarray:
        return np.where(self.sums.uncounted[:, None], np.nan, 1000 * self.revenue_per_auction)

    @cached_property
    def fill_rate(self) -> np.ndarray:
        return np.full(self.sums.columns.shape, np.nan)

    @cached_property
    def _leads(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `_between_periods`, with amounts for one auction at the whole test's prices."""
        sums = self.sums
        sizes, squares, cubes = (
            sums.by_algorithm(f"lead_{n}") for n in ("sizes", "squares", "cubes")
        )
        error, periods, skew = _between_periods(
            sums.by_period("gain"), sizes, squares, cubes, sums.by_period("periods")
        )
        auctions = self._compared_totals()[1] * self._price_levels
        return ratio(error, auctions), periods, ratio(skew, auctions)

    def _lead_errors(self) -> np.ndarray:
        return self._leads[0]

    @cached_property
    def algorithms(self) -> Lift:
        (_, periods, skew), sums = self._leads, self.sums
        evidence = self._algorithms_evidence()._replace(
            effective=np.minimum(self._requests, self._requests[:, :1]),
            same=(sums.by_algorithm("lead_squares") == 0)
            & (sums.by_period("periods") >= MIN_PERIODS),
            correction=SKEW * skew * sums.auctions[:, None],
            periods=periods,
        )
        return self._estimate(evidence)

    def _policy_error(self, column: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return error, self._least_sales(error)

    def _evidence(
        self,
        gain: np.ndarray,
        baseline: np.ndarray,
        sizes: np.ndarray,
        squares: np.ndarray,
        cubes: np.ndarray | None,
    ) -> Evidence:
        sums, count = self.sums, self.sums.count("periods")
        error, periods, skew = _between_periods(gain, sizes, squares, cubes, count)
        return Evidence(
            gain,
            baseline,
            error,
            # The smaller side's requests, in the periods that had a difference.
            np.minimum(self._requests[:, 0], self._requests[:, 1:].sum(axis=1))
            * ratio(periods, count),
            self._least_sales(error),
            (sizes <= _ROUNDING * np.abs(baseline))
            & (sums.by_period("periods")[:, 0] >= MIN_PERIODS),
            self.faults.invalidates_all,
            SKEW * skew,
            np.full(len(sums), MIXTURE_RHO),
            periods=periods,
        )

    def _policy_evidence(self, over: Baseline) -> Evidence:
        gain, baseline, sizes, squares, hindsight = self._policy_sums(over)
        evidence = self._evidence(gain.astype(float), baseline.astype(float), sizes, squares, None)
        skew = self._leads[2].max(axis=1) * self.sums.auctions
        return evidence._replace(correction=hindsight + SKEW * np.minimum(skew, evidence.error))

    def _earned_evidence(self, over: Baseline) -> Evidence:
        sums, column = self.sums, self._column(over)
        gain, *moments = (
            per_row(sums.gains(n), column) for n in ("gain", "sizes", "squares", "cubes")
        )
        evidence = self._evidence(gain, sums.earned.astype(float) - gain, *moments)
        return evidence._replace(
            sales=self._sales_for(column, evidence.error), noise_in_baseline=1.0
        )

    def extra_columns(self) -> Columns:
        """Totals have no shares to check their requests against."""
        return super().extra_columns() | {
            "sample_ratio_mismatch": pa.nulls(len(self.sums), pa.bool_())
        }

    def warnings(self, overall: Estimator, names: PublisherNames) -> Iterator[DataWarning]:
        if (alone := (self.sums.by_period("periods")[:, 1:] == 0).all(axis=1)).any():
            yield DataWarning(
                f"No period has traffic for both the incumbent and another algorithm "
                f"({names.listed(alone)}), so nothing is compared. Check the names in --algorithms"
            )

    def assumptions(self, all_faulty: bool) -> list[str]:
        lines = [
            "Revenue is the ad server's total. Each algorithm's is estimated from its part of each "
            "period, and the latest periods may still be revised."
        ]
        if self.sums.settings.period_micros > HOUR:
            lines += ["The comparison is fair only if the shares did not move within a period."]
        if uncounted := self.logged.uncounted.sum():
            which = (
                "The log has"
                if self.noun == "period"
                else f"{uncounted:,.0f} periods, each counted as one, have"
            )
            lines += [
                f"{which} no requests, so revenue is divided by the published shares, and the "
                "split cannot be checked."
            ]
        return lines
