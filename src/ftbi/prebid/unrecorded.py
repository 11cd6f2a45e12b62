"""Pins that are served before the history has them, because it is failing or slow."""

from collections.abc import Iterable, Mapping

from . import history
from .allocation import TrafficAllocator
from .versions import FloorsVersion, Owner


class UnrecordedPins:
    """One thread may `update` it while another records the backlog."""

    def __init__(self, allocator: TrafficAllocator) -> None:
        self._allocator = allocator
        self.current: dict[Owner, FloorsVersion] = {}
        self.backlog: list[tuple[Owner, FloorsVersion]] = []
        """Every version that has yet to be recorded, oldest first, even if its pin has ended."""

    def update(self, owners: Iterable[Owner], in_use: Mapping[Owner, FloorsVersion]) -> None:
        """Makes a version for each of these owners whose pin is not `in_use`."""
        allocator, current, timestamp = self._allocator, dict[Owner, FloorsVersion](), 0
        for owner in owners:
            pin, model = allocator.pins.get(owner), allocator.model(owner)
            if not model or pin not in model.keys or _is_pinned(in_use.get(owner), pin):
                continue
            if not (version := self.current.get(owner)) or not _is_pinned(version, pin):
                timestamp = timestamp or self._next_timestamp(in_use)
                weights = tuple(100 * (key == pin) for key in model.keys)
                version = FloorsVersion.render(model, weights, timestamp)
                self.backlog.append((owner, version))
            current[owner] = version
        self.current = current

    def _next_timestamp(self, in_use: Mapping[Owner, FloorsVersion]) -> int:
        """The pin file's own time, so that a restart makes the same version again."""
        edited = min(self._allocator.pins.modified() or history.now(), history.now())
        earlier = *in_use.values(), *(version for _, version in [*self.backlog])
        return max([edited, *(version.timestamp + 1 for version in earlier)])

    def problems(self) -> list[str]:
        problem = "a pin is served but not yet recorded, so its auctions cannot be used yet"
        return [problem] if self.backlog else []


def _is_pinned(version: FloorsVersion | None, pin: str | None) -> bool:
    return version is not None and version.pin == pin
