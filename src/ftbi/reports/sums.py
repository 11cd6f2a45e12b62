"""Lift records as arrays that add up: by day, by publisher, by pool or overall."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..schemas.records import ALGORITHM_SUMS, BASELINES, DRAW_TESTS, GAIN_SUMS, HOUR_TRAFFIC
from ..schemas.settings import ALWAYS_RUN, Settings
from .lift_columns import LiftColumns
from .units import ClusterVariances, Units

_COUNTS = ("auctions", "duplicates", "switches", "unfilled", "ad_unit_rows")
DRAW_SUMS = ("count", "weights", "squares")


@dataclass(frozen=True)
class Sums:
    """Each array has a row for each group of auctions, and schemas/lift.avsc has their meanings."""

    settings: Settings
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
    draws: np.ndarray
    traffic: np.ndarray
    """By algorithm. This and the rest leave out days that an earlier release summed."""
    detailed_revenue: np.ndarray
    detailed_draws: np.ndarray
    algorithm_sums: np.ndarray
    gain_sums: np.ndarray
    draw_tests: np.ndarray
    units: Units

    @classmethod
    def by_day(cls, lifts: LiftColumns, settings: Settings) -> "Sums":
        algorithms, days = len(settings.algorithms), len(lifts)
        policy = settings.policy if settings.policy in ALWAYS_RUN else "policy"

        def by(name: str, rows: int, columns: tuple[str, ...]) -> np.ndarray:
            return lifts.table(name, rows * len(columns)).reshape(days, rows, len(columns))

        anh = lifts.table("revenue_anh_micros", 1)
        revenue = lifts.table("algorithm_micros", algorithms)
        money = np.hstack(
            [lifts.table(f"revenue_{name}_micros", 1) for name in ALWAYS_RUN[:3]]
            + [np.rint(anh).astype(np.int64), revenue]
            + [lifts.table(f"{name}_micros", 1) for name in (f"revenue_{policy}", "earned")]
        )
        if np.abs(money, dtype=float).sum(axis=0).max() > 2**62 / algorithms:
            money = money.astype(object)  # Python's integers cannot wrap.
        traffic = np.zeros((days, algorithms))
        for hours, of_day in lifts.slices("hours", HOUR_TRAFFIC + algorithms, np.arange(days)):
            starts = np.flatnonzero(np.diff(of_day, prepend=-1))
            traffic[of_day[starts]] = np.add.reduceat(hours[:, HOUR_TRAFFIC:], starts)
        detailed, draws = lifts.counts("hours") > 0, by("draws", algorithms, DRAW_SUMS)
        return cls(
            settings,
            lifts.longs("first_timestamp"),
            lifts.longs("last_timestamp"),
            np.hstack([lifts.table(name, 1) for name in _COUNTS]),
            money,
            anh.ravel(),
            lifts.table("difference_sizes", len(BASELINES) + algorithms),
            lifts.table("difference_squares", len(BASELINES) + algorithms),
            lifts.table("ties", 5).astype(float),
            draws,
            traffic,
            revenue * detailed[:, None].astype(float),
            draws * detailed[:, None, None],
            by("algorithm_sums", algorithms, ALGORITHM_SUMS),
            by("gain_sums", algorithms + 1, GAIN_SUMS),
            by("draw_tests", len(DRAW_TESTS), ("sum", "variance")),
            Units(lifts, np.arange(days)),
        )

    def __len__(self) -> int:
        return len(self.counts)

    def grouped(self, groups: np.ndarray, count: int) -> "Sums":
        """`groups` has each row's group, or -1 to leave it out."""
        order = groups.argsort(kind="stable")[(groups < 0).sum() :]
        present, starts = np.unique(groups[order], return_index=True)
        reducers = {"first": np.minimum, "last": np.maximum}
        sums = {}
        for name, rows in self._arrays():
            sums[name] = np.zeros((count, *rows.shape[1:]), rows.dtype)
            if len(order) and rows.any():
                sums[name][present] = reducers.get(name, np.add).reduceat(rows[order], starts)
        return Sums(self.settings, **sums, units=self.units.grouped(groups))

    def take(self, rows: np.ndarray) -> "Sums":
        groups = np.full(len(self), -1)
        groups[rows] = np.arange(len(rows))
        sums = {name: values[rows] for name, values in self._arrays()}
        return Sums(self.settings, **sums, units=self.units.grouped(groups))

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

    @cached_property
    def detailed(self) -> np.ndarray:
        """The auctions that the fields from `traffic` on cover."""
        return self.traffic.sum(axis=1)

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

    @cached_property
    def cluster_variances(self) -> ClusterVariances:
        return self.units.cluster_variances(len(self), len(self.settings.algorithms))

    @cached_property
    def unit_size(self) -> np.ndarray:
        """The size-weighted mean cluster size. An auction with no unit is a cluster of one."""
        without_unit = self.auctions - self.cluster_variances.auctions
        return np.maximum(
            (self.cluster_variances.squared_sizes + without_unit) / np.maximum(self.auctions, 1), 1
        )
