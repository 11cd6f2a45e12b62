"""Lift records as arrays that add up: by day, by publisher, by pool or overall."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..schemas.records import (
    ALGORITHM_SUMS,
    BASELINES,
    DRAW_TESTS,
    GAIN_SUMS,
    HOUR_TRAFFIC,
    PERIOD_SUMS,
    rows_used,
)
from ..schemas.settings import ALWAYS_RUN, Settings
from ..schemas.times import AFTER_ALL, BEFORE_ALL
from .lift_columns import Layout, LiftColumns
from .units import ClusterVariances, Units

_COUNTS = ("auctions", "duplicates", "switches", "unfilled", "ad_unit_rows", "periods")
_ROWS_AT_ONCE = 32_768
DRAW_SUMS = ("count", "weights", "squares")
ARM_SUMS = ("revenue", "weights", "squared_weights", "weighted", "sizes", "squares")
"""What a split's comparison needs of each side, over the auctions that compare algorithms."""
_REDUCERS = {"first": np.minimum, "last": np.maximum, "columns": np.maximum}
_REDUCERS |= {"compared_first": np.minimum, "compared_last": np.maximum}
_NOT_BY_ALGORITHM = ("first", "last", "counts", "anh", "ties", "detailed", "draw_tests")
_NOT_BY_ALGORITHM += ("even", "in_pins", "missing", "uncounted")
_AROUND = {"money": (len(ALWAYS_RUN), 2), "gain_sums": (0, 1)}
_AROUND |= dict.fromkeys(("sizes", "squares"), (len(BASELINES), 0))
"""How many columns come before and after the algorithms'."""


@dataclass(frozen=True)
class Sums:
    """Each array has a row for each group of auctions, and schemas/lift.avsc has their meanings."""

    settings: Settings
    algorithms: tuple[str, ...]
    columns: np.ndarray
    """Each column's index into `algorithms`, or -1. The first is the incumbent. A group of rows
    with other algorithms adds them up by position, and then its columns have no names."""
    first: np.ndarray
    last: np.ndarray
    counts: np.ndarray
    money: np.ndarray
    """Exact: ALWAYS_RUN, each algorithm, the policy, and what a split earned."""
    anh: np.ndarray
    sizes: np.ndarray
    squares: np.ndarray
    """These two have a column for each of BASELINES and each algorithm."""
    ties: np.ndarray
    missing: np.ndarray
    """Rejected rows that may have been among these auctions."""
    draws: np.ndarray
    detailed: np.ndarray
    """Auctions. This and the rest leave out days that an earlier release summed."""
    traffic: np.ndarray
    """By algorithm."""
    detailed_revenue: np.ndarray
    detailed_draws: np.ndarray
    algorithm_sums: np.ndarray
    gain_sums: np.ndarray
    draw_tests: np.ndarray
    uncounted: np.ndarray
    period_sums: np.ndarray
    """Of totals: the periods that have no requests column, and PERIOD_SUMS by algorithm."""
    units: Units
    # These are empty where every algorithm ran in every auction.
    ran: np.ndarray
    """By algorithm, the auctions in which it was running, and compared."""
    compared_first: np.ndarray
    compared_last: np.ndarray
    policy_beside: np.ndarray
    incumbent_beside: np.ndarray
    """The policy's revenue, and the incumbent's ARM_SUMS, while each algorithm was running."""
    even: np.ndarray
    in_pins: np.ndarray

    @classmethod
    def of(
        cls,
        lifts: LiftColumns,
        settings: Settings,
        names: tuple[str, ...],
        columns: np.ndarray,
        placed: Layout | None = None,
    ) -> "Sums":
        """A row for each record. Unless they are `placed`, all have the algorithms in `names`."""
        algorithms, days, layout = columns.shape[1], len(lifts), placed or len(names)
        policy = settings.policy if settings.policy in ALWAYS_RUN else "policy"

        def by(name: str, rows: int, columns: tuple[str, ...]) -> np.ndarray:
            return lifts.by_algorithm(name, layout).reshape(days, rows, len(columns))

        anh = lifts.table("revenue_anh_micros", 1)
        revenue = lifts.by_algorithm("algorithm_micros", layout)
        money = np.hstack(
            [lifts.table(f"revenue_{name}_micros", 1) for name in ALWAYS_RUN[:3]]
            + [np.rint(anh).astype(np.int64), revenue]
            + [lifts.table(f"{name}_micros", 1) for name in (f"revenue_{policy}", "earned")]
        )
        if np.abs(money, dtype=float).sum(axis=0).max() > 2**62 / algorithms:
            money = money.astype(object)  # Python's integers cannot wrap.
        traffic = np.zeros((days, algorithms))
        for hours, of_day in lifts.slices("hours", layout, np.arange(days)):
            starts = np.flatnonzero(np.diff(of_day, prepend=-1))
            traffic[of_day[starts]] = np.add.reduceat(hours[:, HOUR_TRAFFIC:], starts)
        detailed, draws = lifts.counts("hours") > 0, by("draws", algorithms, DRAW_SUMS)
        periods = (
            lifts.by_algorithm("period_sums", layout) if settings.period else np.zeros((days, 1))
        )
        sums = cls(
            settings,
            names,
            columns,
            lifts.longs("first_timestamp"),
            lifts.longs("last_timestamp") + max(settings.period_micros - 1, 0),
            np.hstack([lifts.table(name, 1) for name in _COUNTS]),
            money,
            anh.ravel(),
            lifts.by_algorithm("difference_sizes", layout),
            lifts.by_algorithm("difference_squares", layout),
            lifts.table("ties", 5).astype(float),
            lifts.missing,
            draws,
            lifts.longs("auctions") * detailed.astype(float),
            traffic,
            revenue * detailed[:, None].astype(float),
            draws if detailed.all() else draws * detailed[:, None, None],
            by("algorithm_sums", algorithms, ALGORITHM_SUMS),
            by("gain_sums", algorithms + 1, GAIN_SUMS),
            lifts.table("draw_tests", 2 * len(DRAW_TESTS)).reshape(days, len(DRAW_TESTS), 2),
            periods[:, 0],
            periods[:, 1:].reshape(days, algorithms, len(PERIOD_SUMS) * bool(settings.period)),
            Units(lifts, np.arange(days), layout),
            *np.zeros((7, days, 0)),
        )
        return sums._with_running_sets(placed, lifts.algorithm_counts) if placed else sums

    def _with_running_sets(self, layout: Layout, sizes: np.ndarray) -> "Sums":
        """Each row is one phase, with so many algorithms."""
        present = np.zeros((len(self), layout.width + 1), bool)
        np.put_along_axis(present, layout.places, True, axis=1)
        present = present[:, :-1]
        ran = present * (self.auctions - self.pinned.sum(axis=1))[:, None]
        return replace(
            self,
            ran=ran,
            compared_first=np.where(ran, self.first[:, None], AFTER_ALL),
            compared_last=np.where(ran, self.last[:, None], BEFORE_ALL),
            policy_beside=self.policy_revenue[:, None] * present,
            incumbent_beside=self._arms[:, :1] * present[..., None],
            even=(self.algorithm_revenue.sum(axis=1) / sizes).astype(float)[:, None],
            in_pins=(self.auctions * (sizes == 1))[:, None],
        )

    def __len__(self) -> int:
        return len(self.counts)

    def grouped(self, groups: np.ndarray, count: int) -> "Sums":
        """`groups` has each row's group, or -1 to leave it out."""
        order = groups.argsort(kind="stable")[(groups < 0).sum() :]
        present, starts = np.unique(groups[order], return_index=True)
        # Whole groups, a few at a time, as the rows of each are copied.
        parts = np.split(
            np.arange(len(starts)), np.flatnonzero(np.diff(starts // _ROWS_AT_ONCE)) + 1
        )
        sums, ends = {}, np.append(starts[1:], len(order))
        for name, rows in self._arrays():
            sums[name], reduce = (
                np.zeros((count, *rows.shape[1:]), rows.dtype),
                _REDUCERS.get(name, np.add).reduceat,
            )
            for part in parts if len(order) and rows.any() else ():
                first, end = starts[part[0]], ends[part[-1]]
                sums[name][present[part]] = reduce(rows[order[first:end]], starts[part] - first)
        return replace(self, **sums, units=self.units.grouped(groups))

    def grouped_by_name(self, groups: np.ndarray, count: int) -> "Sums":
        """Like `grouped`, with a column for each of `algorithms`. Its first is the incumbent."""
        total, width = self.grouped(groups, count), max(len(self.algorithms), 2)
        rows, columns = ((groups >= 0)[:, None] & (self.columns >= 0)).nonzero()
        sums = {"columns": np.tile(np.arange(width), (count, 1))}
        sums["columns"][:, len(self.algorithms) :] = -1
        for name, values in self._arrays():
            if name in (*_NOT_BY_ALGORITHM, *sums):
                continue
            (before, after), old = _AROUND.get(name, (0, 0)), getattr(total, name)
            start = {np.minimum: AFTER_ALL, np.maximum: BEFORE_ALL}.get(_REDUCERS.get(name), 0)  # type: ignore
            each = np.full((count, width, *old.shape[2:]), start, old.dtype)
            at = groups[rows], self.columns[rows, columns]
            _REDUCERS.get(name, np.add).at(each, at, values[rows, before + columns])
            sums[name] = np.hstack([old[:, :before], each, old[:, old.shape[1] - after :]])
        return replace(total, **sums, units=self.units.by_name(self.columns, width).grouped(groups))

    def take(self, rows: np.ndarray) -> "Sums":
        groups = np.full(len(self), -1)
        groups[rows] = np.arange(len(rows))
        sums = {name: values[rows] for name, values in self._arrays()}
        return replace(self, **sums, units=self.units.grouped(groups))

    def _arrays(self) -> list[tuple[str, np.ndarray]]:
        fields = ((name, getattr(self, name)) for name in self.__dataclass_fields__)
        return [(name, values) for name, values in fields if isinstance(values, np.ndarray)]

    def total(self, mask: np.ndarray | None = None) -> "Sums":
        """One row, for all of these rows or those in `mask`."""
        return self.grouped(np.zeros(len(self), int) if mask is None else mask - 1, 1)

    def count(self, name: str) -> np.ndarray:
        return self.counts[:, _COUNTS.index(name)]

    @property
    def auctions(self) -> np.ndarray:
        return self.count("auctions")

    @property
    def rows_used(self) -> np.ndarray:
        return rows_used(*map(self.count, ("auctions", "periods", "ad_unit_rows")))

    @property
    def algorithm_revenue(self) -> np.ndarray:
        return self.money[:, len(ALWAYS_RUN) : -2]

    @property
    def policy_revenue(self) -> np.ndarray:
        return self.money[:, -2]

    @property
    def earned(self) -> np.ndarray:
        return self.money[:, -1]

    def by_algorithm(self, name: str) -> np.ndarray:
        """One of ALGORITHM_SUMS, by algorithm."""
        return self.algorithm_sums[:, :, ALGORITHM_SUMS.index(name)]

    def by_period(self, name: str) -> np.ndarray:
        """One of PERIOD_SUMS, by algorithm."""
        return self.period_sums[:, :, PERIOD_SUMS.index(name)]

    def gains(self, name: str) -> np.ndarray:
        """One of GAIN_SUMS, by algorithm and then for an even split."""
        return self.gain_sums[:, :, GAIN_SUMS.index(name)]

    def test(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The sum of one of DRAW_TESTS, and its variance."""
        total, variance = self.draw_tests[:, DRAW_TESTS.index(name)].T
        return total, variance

    @property
    def pinned(self) -> np.ndarray:
        """By algorithm, the auctions that it ran with a share of 1."""
        return self.gains("pinned")[:, :-1]

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    @property
    def is_uniform(self) -> bool:
        return not self.ran.shape[1]

    @cached_property
    def compared(self) -> np.ndarray:
        """By algorithm, the auctions in which it was running beside another."""
        if self.is_uniform:
            return np.broadcast_to(
                (self.auctions - self.pinned.sum(axis=1))[:, None], self.columns.shape
            )
        return self.ran

    @cached_property
    def has_run(self) -> np.ndarray:
        """By algorithm. The incumbent always has."""
        return (self.compared > 0) | (np.arange(self.width) == 0) | self.is_uniform

    @cached_property
    def is_listed(self) -> np.ndarray:
        """By algorithm. One that ran only under a pin is listed, with no comparison."""
        return self.has_run | (self.pinned > 0)

    @property
    def compared_period(self) -> tuple[np.ndarray, np.ndarray]:
        """By algorithm, the first and last timestamps of `compared`."""
        if self.is_uniform:
            first, last = (
                np.broadcast_to(t[:, None], self.columns.shape) for t in (self.first, self.last)
            )
            return first, last
        return self.compared_first, self.compared_last

    @property
    def policy_gains(self) -> np.ndarray:
        """Over each algorithm, while that was running."""
        beside = self.policy_revenue[:, None] if self.is_uniform else self.policy_beside
        return beside - self.algorithm_revenue

    @property
    def even_revenue(self) -> np.ndarray:
        return (
            self.algorithm_revenue.sum(axis=1) / self.width if self.is_uniform else self.even[:, 0]
        )

    @property
    def _arms(self) -> np.ndarray:
        return np.stack([self.arm(name) for name in ARM_SUMS], axis=2)

    def arm(self, name: str) -> np.ndarray:
        """One of ARM_SUMS, by algorithm."""
        if name == "revenue":
            return self.detailed_revenue - self.gains("pinned_revenue")[:, :-1]
        if name in ("weights", "squared_weights"):
            return self.detailed_draws[:, :, ARM_SUMS.index(name)] - self.pinned
        return self.gains(name)[:, :-1] if name == "weighted" else self.by_algorithm(name)

    def incumbent_arm(self, name: str) -> np.ndarray:
        """The incumbent's, over the auctions in which each algorithm was running."""
        if self.is_uniform:
            return self.arm(name)[:, :1]
        return self.incumbent_beside[:, :, ARM_SUMS.index(name)]

    def each_algorithm(self, where: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """The algorithms for which this mask by column is ever set, each with its rows."""
        for k in np.unique(self.columns[where & (self.columns >= 0)]).tolist():
            yield self.algorithms[k], (where & (self.columns == k)).any(axis=1)

    @cached_property
    def cluster_variances(self) -> ClusterVariances:
        return self.units.cluster_variances(len(self), self.width)

    @cached_property
    def unit_size(self) -> np.ndarray:
        """The size-weighted mean cluster size. An auction with no unit is a cluster of one."""
        without_unit = self.auctions - self.cluster_variances.auctions
        return np.maximum(
            (self.cluster_variances.squared_sizes + without_unit) / np.maximum(self.auctions, 1), 1
        )
