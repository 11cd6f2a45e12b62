"""Whether a stream's results are current, going by its readers' statuses."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Self

from prometheus_client.core import GaugeMetricFamily, Metric

from ...schemas.status import ReaderStatus, Statuses
from ...schemas.times import SECOND, to_datetime
from .statuses import current_readers

STALE_AFTER_SECONDS = 60.0


def _moment(seconds: float) -> str:
    return f"{to_datetime(int(seconds * SECOND)):%Y-%m-%d %H:%M:%S} UTC"


@dataclass(frozen=True)
class Freshness:
    """Immutable, so that one thread can replace it while others ask. It does no I/O."""

    statuses: Statuses = field(default_factory=dict)
    readers: dict[int, ReaderStatus] = field(default_factory=dict)
    heard_at: dict[tuple[int, int], float] = field(default_factory=dict)
    """By reader and key."""
    error: str = ""
    """Why the statuses could not be read just now."""

    def updated(self, statuses: Statuses) -> Self:
        heard_at, now = dict(self.heard_at), time.time()
        for name, status in statuses.items():
            if status and status != self.statuses.get(name):
                for place in ((status.reader, key) for key in status.keys):
                    # A fast clock must not keep a dead stream fresh.
                    heard_at[place] = max(heard_at.get(place, 0), min(status.time, now))
        # If they are deleted, a stream that runs writes them again. If it does not, that must show.
        return type(self)(statuses, current_readers(statuses) or self.readers, heard_at)

    def _last_heard(self) -> dict[int, float]:
        """By reader: when its status last came through every worker, or else when the job began."""
        if not self.readers:
            return {}
        latest, found = max(self.readers.values(), key=lambda status: status.time), {}
        began = min(latest.job_started, self.heard_at[latest.reader, 0])
        for index in range(latest.readers):
            status = self.readers.get(index)
            keys = range(status.keys_sent if status else 0)
            found[index] = min((self.heard_at.get((index, k), began) for k in keys), default=began)
        return found

    def _why_stale(self, index: int, since: float, name: str) -> str:
        status = self.readers.get(index)
        if not status or not status.sequence:
            return f"{name} has not reported since it was started, at {_moment(since)}"
        if status.stopped:
            return f"{name} was stopped at {_moment(status.time)}"
        if self.heard_at[index, 0] > since + STALE_AFTER_SECONDS / 2:
            return f"one of the stream's workers has written nothing since {_moment(since)}"
        return f"{name} has not been heard from since {_moment(since)}"

    def problems(self) -> list[str]:
        found = [f"the stream's status cannot be read: {self.error}"] if self.error else []
        found += [f"{name} is damaged" for name, s in self.statuses.items() if s is None][:1]
        last_heard, now = self._last_heard(), time.time()
        for index, since in last_heard.items():
            name = "the stream" if len(last_heard) == 1 else f"the stream's reader {index}"
            if now - since > STALE_AFTER_SECONDS:
                found.append(f"the results are stale: {self._why_stale(index, since, name)}")
            if (status := self.readers.get(index)) and not status.stopped:
                found += (f"{name} reports: {problem}" for problem in status.problems)
        return found

    def metrics(self) -> Iterator[Metric]:
        if not self.readers:
            return
        now, statuses = time.time(), self.readers.values()
        yield GaugeMetricFamily(
            "ftbi_status_age_seconds",
            "Time since the status of every reader of the stream last reached the results.",
            max(now - min(self._last_heard().values()), 0),
        )
        if watermarks := [status.watermark for status in statuses if status.watermark is not None]:
            yield GaugeMetricFamily(
                "ftbi_watermark_lag_seconds",
                "Wall clock minus the watermark of the stream's slowest reader.",
                now - min(watermarks) / SECOND,
            )
        yield GaugeMetricFamily(
            "ftbi_stream_stopped",
            "1 if the stream was stopped on purpose.",
            all(status.stopped for status in statuses),
        )
        info = GaugeMetricFamily("ftbi_stream_info", "The stream's release.", labels=["version"])
        for version in sorted({status.version for status in statuses}):
            info.add_metric([version], 1)
        yield info
