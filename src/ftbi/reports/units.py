"""Cluster-robust variances for a split that was drawn per unit, from the units' hash buckets."""

from typing import NamedTuple

import numpy as np

from ..kernels.jit import Long, kernel
from ..schemas.chunks import UNIT_BUCKETS
from ..schemas.records import (
    UNIT_AUCTIONS,
    UNIT_EACH,
    UNIT_GAIN,
    UNIT_GAIN_OVER_EVEN,
    UNIT_PER_ALGORITHM,
    UNIT_POLICY,
    UNIT_REVENUE,
    UNIT_WEIGHTS,
    unit_width,
)
from .lift_columns import Layout, LiftColumns


class ClusterVariances(NamedTuple):
    """Variances over the auctions that named a unit. A column for each algorithm, then for even."""

    auctions: np.ndarray
    squared_sizes: np.ndarray
    """Estimates the sum, over the units, of their numbers of auctions squared."""
    earned: np.ndarray
    policy: np.ndarray
    """These two are of the gain over each baseline."""
    leads: np.ndarray
    """Of the logarithm of an algorithm's revenue per auction over the incumbent's."""
    revenue: np.ndarray


@kernel()
def _relative_error(bucket: np.ndarray, totals: np.ndarray, revenue: int, weights: int) -> float:
    if not totals[revenue]:
        return 0.0
    return bucket[revenue] / totals[revenue] - bucket[weights] / totals[weights]


@kernel()
def _add_variances(
    out: ClusterVariances, group: Long, buckets: np.ndarray, totals: np.ndarray
) -> None:
    """A bucket is compared with its fraction of the total, so a true gain is not taken as noise.

    A row ends with the incumbent's revenue and weights while each algorithm was running.
    """
    algorithms = out.earned.shape[1] - 1
    out.auctions[group] = totals[UNIT_AUCTIONS]
    for b in range(UNIT_BUCKETS):
        fraction = buckets[b, UNIT_AUCTIONS] / totals[UNIT_AUCTIONS]
        out.squared_sizes[group] += (
            buckets[b, UNIT_AUCTIONS] - totals[UNIT_AUCTIONS] / UNIT_BUCKETS
        ) ** 2
        policy, even = buckets[b, UNIT_POLICY] - fraction * totals[UNIT_POLICY], 0.0
        for k in range(algorithms):
            at = UNIT_EACH + UNIT_PER_ALGORITHM * k
            revenue, total = buckets[b, at + UNIT_REVENUE], totals[at + UNIT_REVENUE]
            beside = len(totals) - 2 * (algorithms - k)
            error = _relative_error(buckets[b], totals, at + UNIT_REVENUE, at + UNIT_WEIGHTS)
            incumbent = _relative_error(buckets[b], totals, beside, beside + 1)
            even += (revenue - fraction * total) / algorithms
            out.earned[group, k] += (
                buckets[b, at + UNIT_GAIN] - fraction * totals[at + UNIT_GAIN]
            ) ** 2
            out.policy[group, k] += (policy - revenue + fraction * total) ** 2
            out.leads[group, k] += (error - incumbent) ** 2
            out.revenue[group, k] += (revenue - total / UNIT_BUCKETS) ** 2
        over_even = buckets[b, UNIT_GAIN_OVER_EVEN] - fraction * totals[UNIT_GAIN_OVER_EVEN]
        out.earned[group, algorithms] += over_even**2
        out.policy[group, algorithms] += (policy - even) ** 2


@kernel()
def _add_buckets(
    out: ClusterVariances,
    rows: np.ndarray,
    groups: np.ndarray,
    last_rows: np.ndarray,
    buckets: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Rows come by group. `buckets` and `totals` carry an unfinished group to the next call."""
    for row in range(len(rows)):
        bucket = np.int64(rows[row, 0]) % UNIT_BUCKETS
        for column in range(len(totals)):
            buckets[bucket, column] += rows[row, 1 + column]
            totals[column] += rows[row, 1 + column]
        if last_rows[row]:
            _add_variances(out, groups[row], buckets, totals)
            buckets.fill(0)
            totals.fill(0)


class Units(NamedTuple):
    """Lift records' `unit_sums`. A unit keeps its bucket, so one that returns is still one unit."""

    lifts: LiftColumns
    groups: np.ndarray
    """Which row of some sums each record belongs to, or -1."""
    layout: Layout | int

    def grouped(self, groups: np.ndarray) -> "Units":
        return self._replace(groups=np.append(groups, -1)[self.groups])

    def by_name(self, columns: np.ndarray, width: int) -> "Units":
        """`columns` has the new place of each group's algorithms, or -1."""
        assert isinstance(self.layout, Layout)
        places = np.pad(
            np.where(columns < 0, width, columns), ((0, 1), (0, 1)), constant_values=width
        )
        return self._replace(layout=Layout(places[self.groups[:, None], self.layout.places], width))

    def _with_incumbent(self, rows: np.ndarray, records: np.ndarray, algorithms: int) -> np.ndarray:
        is_running = np.ones((len(rows), algorithms + 1), bool)
        if isinstance(self.layout, Layout):
            is_running[:] = False
            np.put_along_axis(is_running, self.layout.places[records], True, axis=1)
        incumbent = rows[:, None, [1 + UNIT_EACH + UNIT_REVENUE, 1 + UNIT_EACH + UNIT_WEIGHTS]]
        return np.hstack([rows, (incumbent * is_running[:, :-1, None]).reshape(len(rows), -1)])

    def cluster_variances(self, count: int, algorithms: int) -> ClusterVariances:
        out = ClusterVariances(*np.zeros((2, count)), *np.zeros((4, count, algorithms + 1)))
        (records,) = ((self.groups >= 0) & (self.lifts.counts("unit_sums") > 0)).nonzero()
        records = records[self.groups[records].argsort(kind="stable")]
        ends_group = np.zeros(len(self.groups), bool)
        ends_group[records] = np.diff(self.groups[records], append=-1) != 0
        width = unit_width(algorithms) + 2 * algorithms
        buckets, totals = np.zeros((UNIT_BUCKETS, width)), np.zeros(width)
        for rows, owners in self.lifts.slices("unit_sums", self.layout, records):
            rows = self._with_incumbent(rows, owners, algorithms)
            last_rows = ends_group[owners] & (np.diff(owners, append=-1) != 0)
            _add_buckets(out, rows, self.groups[owners], last_rows, buckets, totals)
        return ClusterVariances(
            out.auctions, *(v * UNIT_BUCKETS / (UNIT_BUCKETS - 1) for v in out[1:])
        )
