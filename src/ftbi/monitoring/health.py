"""The health of this process's stream, for its terminal, /healthz and /metrics."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import TypeVar

from ..schemas.outputs import Decisions, Output, Rejections
from ..schemas.times import BEFORE_ALL, to_datetime
from .logs import log

Result = TypeVar("Result")

SOURCE, SINK = "source", "sink"
STUCK_AFTER = 60.0
INCIDENT_SECONDS, _MAX_INCIDENTS = 3600.0, 5
_LOG_EVERY = 60.0
_RECENT_ROWS, _MIN_ROWS = 1000, 10
_RECENT_SECONDS = 60.0


class Health:
    """One thread writes to it, and others read."""

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self.reset()

    def reset(self) -> None:
        self.counts = Counter[str]()
        self.watermark = BEFORE_ALL
        self.checkpoint_seconds = 0.0
        self.failed_at = -float("inf")
        self._failing: dict[str, str] = {}
        self._degraded: dict[str, str] = {}
        self._incidents: dict[str, float] = {}
        self._logged_at: dict[str, float] = {}
        self._recent: deque[tuple[float, int, int]] = deque()
        self._backlog_since: float | None = None
        self._backlog_at = 0.0

    def report_failure(self, part: str, reason: str) -> None:
        self._failing[part], self.failed_at = reason, self._now()
        if self._now() - self._logged_at.get(part, -_LOG_EVERY) >= _LOG_EVERY:
            self._logged_at[part] = self._now()
            log.warning("the %s is failing, so the stream waits: %s", part, reason)

    def report_recovery(self, part: str) -> None:
        if self._failing.pop(part, None):
            del self._logged_at[part]
            log.info("the %s works again", part)

    def failure(self, part: str) -> str | None:
        return self._failing.get(part)

    def report_degraded(self, part: str, reason: str) -> None:
        """For a part that the stream does not wait for. With no reason, it has recovered."""
        if reason != self._degraded.get(part, ""):
            log.warning(
                f"the {part} " + ("stay as they were: %s" if reason else "are current%s"), reason
            )
        self._degraded[part] = reason

    def report_incident(self, reason: str) -> None:
        """For a loss that cannot be undone. It is a problem long enough to alert."""
        others = [each for each in self._incidents.items() if each[0] != reason]
        self._incidents = dict([*others[1 - _MAX_INCIDENTS :], (reason, self._now())])

    def retry(self, part: str, action: Callable[[], Result], transient: type[Exception]) -> Result:
        """Report each `transient` error as a failure of that part, then retry."""
        while True:
            try:
                result = action()
            except transient as error:
                self.report_failure(part, str(error))
                time.sleep(2)
            else:
                self.report_recovery(part)
                return result

    def record_poll(self, read: int, watermark: int, has_backlog: bool) -> None:
        """`has_backlog` if the source has rows, read or not, that should move the watermark."""
        self.counts["rows_read"] += read
        self._record_rows(read, 0)
        if watermark > self.watermark or self._now() - self._backlog_at > STUCK_AFTER / 2:
            self.watermark, self._backlog_since = max(watermark, self.watermark), None
        if has_backlog:
            self._backlog_at = self._now()
            self._backlog_since = (
                self._now() if self._backlog_since is None else self._backlog_since
            )

    def record_checkpoint(self, seconds: float) -> None:
        self.counts["snapshots"] += 1
        self.checkpoint_seconds = seconds

    def record_outputs(self, outputs: Iterable[Output]) -> None:
        for output in outputs:
            if isinstance(output, Decisions):
                self.counts["switches"] += output.switches
            elif isinstance(output, Rejections):
                self.counts["rows_rejected"] += len(output.records)
                self.counts["rows_late"] += output.late
                self._record_rows(0, len(output.records))

    def _record_rows(self, read: int, rejected: int) -> None:
        recent = self._recent
        if read or not recent:
            recent.append((self._now(), read, rejected))
        else:
            recent[-1] = *recent[-1][:2], recent[-1][2] + rejected
        while len(recent) > 1:
            rest = sum(rows for _, rows, _ in recent) - recent[0][1]
            old = recent[-1][0] - recent[0][0] > _RECENT_SECONDS
            if rest < (_MIN_ROWS if old else _RECENT_ROWS):
                break
            recent.popleft()

    def problems(self) -> list[str]:
        found = [f"the {part} is failing: {why}" for part, why in self._failing.copy().items()]
        found += (
            f"the {part} are behind: {why}" for part, why in self._degraded.copy().items() if why
        )
        found += (why for why, at in self._incidents.items() if self._now() - at < INCIDENT_SECONDS)
        if (since := self._backlog_since) is not None and self._backlog_at - since > STUCK_AFTER:
            found.append(f"the watermark has been stuck for {self._now() - since:.0f} s")
        read, rejected = (sum(row[i] for row in self._recent.copy()) for i in (1, 2))
        if read >= _MIN_ROWS and 2 * rejected > read:
            found.append(f"{min(rejected, read):,} of the last {read:,} rows were rejected")
        return found

    def status(self) -> str:
        counts, mark = self.counts, "none yet"
        brief = [problem.partition(":")[0] for problem in self.problems()]
        if self.watermark > BEFORE_ALL:
            mark = f"{to_datetime(self.watermark):%Y-%m-%d %H:%M:%S} UTC"
        return (
            f"{counts['rows_read']:,} rows read, {counts['rows_rejected']:,} rejected; "
            f"watermark {mark}; {'; '.join(brief) or 'healthy'}"
        )


HEALTH = Health()
