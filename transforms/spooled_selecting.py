"""The stateful DoFn in a replay within one process, whose rows wait in a spool."""

from collections.abc import Iterator
from typing import Any

from apache_beam.transforms.window import GlobalWindows

from ..connectors.spooled_learning import LOCAL_REPLAYS
from ..engine.clocks import BatchClock
from ..engine.state_cells import MemoryCells, MemoryKeeper, Value
from ..schemas.settings import Settings
from .selecting import BASELINES, POLICY, WEIGHTS, SelectFn


def numbered_slices(_impulse: bytes, replay: str) -> Iterator[tuple[str, int]]:
    return ((one.publisher, n) for n, one in enumerate(LOCAL_REPLAYS[replay].slices))


class SpooledSelectFn(SelectFn):
    """From (publisher, a slice's number) to Outputs.

    The spool has put the slices in order, so none waits for a timer. A publisher's cells are
    written once its slice has been learned, which may be while another's element is handled: the
    in-process engine keeps them open until the bundle ends.
    """

    def __init__(self, settings: Settings, replay: str) -> None:
        super().__init__(settings, BatchClock())
        self._replay = replay

    def process(  # type: ignore[override]
        self,
        element: tuple[str, int],
        weights: Value = WEIGHTS,
        baselines: Value = BASELINES,
        policy: Value = POLICY,
    ) -> Iterator[Any]:
        keeper = MemoryKeeper(MemoryCells(weights, baselines, policy, ()), self._settings)
        return self._counted(LOCAL_REPLAYS[self._replay].take(element[1], keeper))

    def finish_bundle(self) -> Iterator[Any]:  # type: ignore[override]
        for output in self._counted(LOCAL_REPLAYS[self._replay].finish()):
            yield GlobalWindows.windowed_value(output)
