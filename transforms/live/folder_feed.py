"""A watched folder. The files that appear together are one backlog, with no order among them."""

import time

import numpy as np

from ...formats.block import Block, Notes
from ...formats.checking import Checked
from ...formats.files import read_file
from ...schemas.errors import InputError
from ...schemas.records import LATE, Record, Rejection
from ...schemas.times import DAWN, SECOND
from ..reading import logs_in, open_file
from .event_time import FUTURE, FUTURE_LIMIT, behind, high_marks
from .feed import UNCONFIRMED_POLLS, Batch, Feed, Source, log

_LOOK_EVERY = 0.4
_WAIT_FOR_WRITERS = 3.0
_CHANGED = "the file changed after it was read; write logs under a hidden name, then rename them"


def _about_file(path: str, position: int, reason: str) -> Checked:
    log.warning("%s: %s", path, reason)
    rejection = Rejection(source=path, position=position, reason=reason, row=None)
    return Checked(Block(path), None, [rejection], Notes({("read", ""): 1}), {})


class FolderFeed(Feed):
    """For each file the position keeps how it looked, and the bounds that its rows were held to."""

    def __init__(self, source: Source, position: str) -> None:
        super().__init__(source, position)
        self._files: dict[str, Record] = self.state.setdefault("files", {})
        self.state.setdefault("high", DAWN)
        self.state.setdefault("previous", DAWN)
        self._listing: dict[str, tuple[int, float]] = {}
        self._again: list[str] = []
        self._heard = self._taken = time.monotonic()

    def idle_seconds(self) -> float:
        return time.monotonic() - self._heard

    def _is_open(self, entry: Record) -> bool:
        return entry["unconfirmed"] > 0 or entry["latest"] >= max(self.closed, DAWN + 1)

    def rewind(self) -> None:
        listing = logs_in(self.source.address, self.source.leave_out)
        for path, entry in self._files.items():
            if entry["readable"] and self._is_open(entry):
                if listing.get(path, [None])[0] != entry["size"]:
                    raise InputError(
                        f"{path} holds auctions of an open experiment, and is gone or has changed; "
                        "put it back as it was, or stream to a new --to"
                    )
                entry["looks"] = list(listing[path])
                self._again.append(path)
        for path in [path for path, entry in self._files.items() if not entry["readable"]]:
            del self._files[path]
        # Until the files have been read again, no watermark is confirmed.
        self.state["watermarks"] = [DAWN] * UNCONFIRMED_POLLS + [self.watermark]

    def _settled(self) -> list[str]:
        """New or changed files that look as they did last time."""
        time.sleep(_LOOK_EVERY)
        before, self._listing = self._listing, logs_in(self.source.address, self.source.leave_out)
        fresh = [
            path
            for path, looks in self._listing.items()
            if looks[0] and list(looks) != self._files.get(path, {}).get("looks")
        ]
        settled = sorted(path for path in fresh if before.get(path) == self._listing[path])
        now = time.monotonic()
        if len(settled) < len(fresh) and now - self._taken < _WAIT_FOR_WRITERS:
            settled = []  # More of this backlog is on its way.
        else:
            self._taken = now
        self._heard = now if fresh else self._heard
        return settled

    def poll(self) -> Batch:
        batch, latest = Batch(), []
        for entry in self._files.values():
            entry["unconfirmed"] = max(entry["unconfirmed"] - 1, 0)
        again, self._again = self._again, []
        for path in again:
            self._read(path, self._files[path], batch, read_before=True)
        for path in self._settled():
            looks = list(self._listing[path])
            if (entry := self._files.get(path)) and entry["readable"]:
                entry["looks"] = looks
                batch.add(_about_file(path, -1, _CHANGED))
                continue
            entry = {"looks": looks, "size": looks[0], "floor": self.watermark}
            self._files[path] = entry = entry | {"arrival": int(time.time() * SECOND)}
            latest += self._read(path, entry, batch, read_before=False)
        if latest:
            times = np.sort(np.concatenate(latest))
            arrivals = np.full(len(times), int(time.time() * SECOND))
            marks, previous = high_marks(
                times, arrivals, self.state["high"], self.state["previous"]
            )
            self.state.update(high=int(marks[-1]), previous=previous)
        if batch.read:
            self._heard = time.monotonic()
        self.advance(behind(self.state["high"], self.source.lateness))
        for path in self._files.keys() - self._listing.keys():
            if not self._is_open(self._files[path]):
                del self._files[path]
        return batch

    def _read(self, path: str, entry: Record, batch: Batch, read_before: bool) -> list[np.ndarray]:
        """All of a file or none of it. Gives its few latest timestamps."""
        entry.update(latest=DAWN, unconfirmed=UNCONFIRMED_POLLS + 1, readable=True)
        try:
            blocks = list(read_file(path, open_file, self.source.reading))
        except InputError as error:
            entry["readable"] = False  # It is tried again if it changes.
            batch.add(_about_file(path, 0, str(error).removeprefix(f"{path}: ")))
            return []
        latest = []
        for checked in blocks:
            self.screen(checked)
            if checked.auctions:
                times = checked.auctions.timestamps
                checked.reject(times > entry["arrival"] + FUTURE_LIMIT, FUTURE)
                checked.reject(times < entry["floor"], LATE)
                latest.append(np.sort(times[checked.usable])[-16:])
                entry["latest"] = int(latest[-1].max(initial=entry["latest"]))
                self.leave_out_closed(checked, read_before)
            batch.add(checked)
        return latest
