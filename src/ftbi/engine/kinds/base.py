"""What the engine needs from a kind of log. Its statistics are in reports/estimators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ...schemas.records import Json
from ...schemas.running_sets import RunningSet
from ..day_sums import DaySums, Summed
from ..unpacking import Unpacked


class LogKind(ABC):
    feedback: int
    """What the policies observe: FULL_FEEDBACK or BANDIT_FEEDBACK."""
    draw_column: int = -1
    """Which of a packed row's values is the draw. A share follows it, and ad units must agree on
    both. A kind that has draws also has running sets; see engine/phases."""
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

    def empty_sums(self, algorithms: int) -> DaySums:
        return DaySums.empty(algorithms)
