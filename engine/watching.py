"""What the stateful step tells a stream that takes its own snapshots."""

from .journal import Cells, Journal


class Unwatched:
    """For a runner that takes checkpoints, and for a batch."""

    def lent(self, publisher: str, cells: Cells) -> Cells:
        return cells

    def sent(self, elements: int) -> None:
        """Chunks to the engine, or outputs to the sink."""

    def handled(self, elements: int) -> None:
        pass

    def timer(self, publisher: str, is_set: bool) -> None:
        pass


class Watched(Unwatched):
    """The in-process runner may call the source again before the steps after it have finished."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._in_transit, self._timers = journal, 0, set[str]()

    @property
    def settled(self) -> bool:
        """The engine has had every chunk, and the sink has stored all that came of them."""
        return not (self._in_transit or self._timers)

    def lent(self, publisher: str, cells: Cells) -> Cells:
        return self._journal.watching(publisher, cells)

    def sent(self, elements: int) -> None:
        self._in_transit += elements

    def handled(self, elements: int) -> None:
        self._in_transit -= elements

    def timer(self, publisher: str, is_set: bool) -> None:
        (self._timers.add if is_set else self._timers.discard)(publisher)
