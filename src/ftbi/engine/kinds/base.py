"""What the engine needs from a kind of log. Its statistics are in reports/estimators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ...schemas.records import Json
from ...schemas.running_sets import RunningSet
from ..day_sums import DaySums, Summed
from ..policies import Fallback
from ..unpacking import Unpacked


class LogKind(ABC):
    feedback: int
    """What the policies observe; see learners/policy.py."""
    has_running_sets: bool = False
    """Its algorithms may change, so it implements `spread`; see engine/phases."""
    draw_column: int = -1
    """Which of a packed row's values is the draw. A share follows it, and ad units must agree on
    both."""
    sum_days: Callable[..., Summed]
    """A kernel that passes its arguments to `day_sums.sum_days`, with the kind's own sums."""
    encode_lifts: Callable[..., tuple[np.ndarray, np.ndarray]]
    """A kernel that passes its arguments to `lifts.encode_lifts`, with the kind's own fields."""

    @abstractmethod
    def width(self, algorithms: int) -> int:
        """How many values follow the timestamp and position in a packed row."""

    @abstractmethod
    def unpack(
        self, data: np.ndarray, row_offsets: np.ndarray, auctions: np.ndarray, algorithms: int
    ) -> Unpacked:
        """Sorted auctions as columns."""

    @abstractmethod
    def describe_row(self, values: Sequence[int], named: Sequence[str], header: RunningSet) -> Json:
        """A rejected row's values, under the log's own column names."""

    def spread(
        self,
        columns: Unpacked,
        named: tuple[str, ...],
        algorithms: tuple[str, ...],
        fallback: Fallback | None = None,
    ) -> Unpacked:
        """In the columns of `algorithms`. One that is not running gets the incumbent's revenue.

        Without a `fallback`, the algorithms are the settings' own, `named`, and all are running.
        """
        return columns

    def empty_sums(self, algorithms: int) -> DaySums:
        return DaySums.empty(algorithms)
