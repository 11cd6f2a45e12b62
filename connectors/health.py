"""How this process's stream is doing, for its terminal, /healthz and /metrics."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from typing import TypeVar

from ..schemas.outputs import Decisions, Output, Rejections
from ..schemas.records import LATE
from ..schemas.times import BEFORE_ALL, to_datetime

log = logging.getLogger("ftbi")
Result = TypeVar("Result")

SOURCE, SINK = "source", "sink"
STUCK_AFTER = 60.0
_SAY_AGAIN_AFTER = 60.0
_RECENT_ROWS, _FEWEST_ROWS = 1000, 10
_RECENT_SECONDS = 60.0


class Health:
    """One thread writes to it, and others read."""

    def __init__(self, now: Callable[[], float] = time.monotonic) -> None:
        self._now = now
        self.reset()

    def reset(self) -> None:
        self.counts = Counter[str]()
        self.watermark = BEFORE_ALL
        self.failed_at = -float("inf")
        self._failing: dict[str, str] = {}
        self._lagging: dict[str, str] = {}
        self._said: dict[str, float] = {}
        self._recent: deque[tuple[float, int, int]] = deque()
        self._work_since: float | None = None
        self._work_at = 0.0

    def failing(self, part: str, reason: str) -> None:
        self._failing[part], self.failed_at = reason, self._now()
        if self._now() - self._said.get(part, -_SAY_AGAIN_AFTER) >= _SAY_AGAIN_AFTER:
            self._said[part] = self._now()
            log.warning("the %s is failing, so the stream waits: %s", part, reason)

    def working(self, part: str) -> None:
        if self._failing.pop(part, None):
            del self._said[part]
            log.info("the %s works again", part)

    def lagging(self, part: str, reason: str) -> None:
        """For a part that the stream does not wait for. No reason means that it works."""
        if reason != self._lagging.get(part, ""):
            log.warning(
                f"the {part} " + ("stay as they were: %s" if reason else "are current%s"), reason
            )
        self._lagging[part] = reason

    def patiently(
        self, part: str, action: Callable[[], Result], passing: type[Exception]
    ) -> Result:
        """Try until it no longer raises `passing`."""
        while True:
            try:
                result = action()
            except passing as error:
                self.failing(part, str(error))
                time.sleep(2)
            else:
                self.working(part)
                return result

    def polled(self, read: int, watermark: int, work_waits: bool) -> None:
        """`work_waits` if the source has rows, read or not, that should move the watermark."""
        self.counts["rows_read"] += read
        self._note(read, 0)
        if watermark > self.watermark or self._now() - self._work_at > STUCK_AFTER / 2:
            self.watermark, self._work_since = max(watermark, self.watermark), None
        if work_waits:
            self._work_at = self._now()
            self._work_since = self._now() if self._work_since is None else self._work_since

    def wrote(self, outputs: Iterable[Output]) -> None:
        for output in outputs:
            if isinstance(output, Decisions):
                self.counts["switches"] += output.switches
            elif isinstance(output, Rejections):
                self.counts["rows_rejected"] += len(output.records)
                self.counts["rows_late"] += sum(row["reason"] == LATE for row in output.records)
                self._note(0, len(output.records))

    def _note(self, read: int, rejected: int) -> None:
        recent = self._recent
        if read or not recent:
            recent.append((self._now(), read, rejected))
        else:
            recent[-1] = *recent[-1][:2], recent[-1][2] + rejected
        while len(recent) > 1:
            rest = sum(rows for _, rows, _ in recent) - recent[0][1]
            old = recent[-1][0] - recent[0][0] > _RECENT_SECONDS
            if rest < (_FEWEST_ROWS if old else _RECENT_ROWS):
                break
            recent.popleft()

    def problems(self) -> list[str]:
        found = [f"the {part} is failing: {why}" for part, why in self._failing.copy().items()]
        found += (
            f"the {part} are behind: {why}" for part, why in self._lagging.copy().items() if why
        )
        if (since := self._work_since) is not None and self._work_at - since > STUCK_AFTER:
            found.append(f"the watermark has been stuck for {self._now() - since:.0f} s")
        read, rejected = (sum(row[i] for row in self._recent.copy()) for i in (1, 2))
        if read >= _FEWEST_ROWS and 2 * rejected > read:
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
