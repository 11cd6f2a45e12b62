"""Several runs' results as those of one run, if they are that; see docs/nightly.md."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from itertools import accumulate, pairwise
from shlex import quote

import numpy as np

from ...learners.policy import resets_daily
from ...learners.wording import format_time
from ...schemas.errors import InputError
from ...schemas.outputs import LIFT
from ...schemas.records import Selection, rows_used
from ...schemas.segments import key_label
from ...schemas.times import AFTER_ALL, BEFORE_ALL, DAY, date_of, day_of, to_datetime
from .. import storage
from .folder import Run
from .lift_index import LiftIndex, same_day_as_next

_MAX_NAMED = 12


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MAX_NAMED:
        return f"{', '.join(names[:_MAX_NAMED])} and {len(names) - _MAX_NAMED:,} more"
    return ", ".join(names)


class Part:
    """One run, and what its current lift records cover."""

    def __init__(self, run: Run, keys: np.ndarray) -> None:
        self.run, self.name, self.keys, self.lineage = run, run.name, keys, run.lineage
        self.id: str | None = run.manifest.get("id")
        self.ancestors = frozenset(run.lineage.ancestors if run.lineage else ())
        self.parent = run.lineage and run.lineage.parent
        self.first = int(keys["first_timestamp"].min(initial=AFTER_ALL))
        self.last = int(keys["last_timestamp"].max(initial=BEFORE_ALL))

    @property
    def rows(self) -> int:
        """Those of its own log that it used, or found to be duplicates."""
        keys = self.keys
        summed = (
            rows_used(keys["auctions"], keys["periods"], keys["ad_unit_rows"]) + keys["duplicates"]
        )
        return int(summed.sum()) - self.run.manifest.get("rows_carried", 0)

    @property
    def position(self) -> tuple[int, int]:
        """Sorts runs by time, and each after those that it continued."""
        return max(self.last, self.lineage.last if self.lineage else BEFORE_ALL), len(
            self.ancestors
        )

    def continues(self, other: "Part") -> bool:
        return other.id in self.ancestors

    def command_to_continue(self, other: "Part") -> str:
        """A stream's folder, or one in a bucket, cannot be replaced."""
        out = "NEW" if storage.is_remote(self.name) else quote(self.name)
        command = "stream … --to NEW" if self.run.is_stream else f"replay … --out {out}"
        return f"ftbi {command} --learned {quote(other.name)}"

    def is_related_to(self, other: "Part") -> bool:
        return self is other or self.continues(other) or other.continues(self)

    def shares_publishers_with(self, other: "Part") -> bool:
        return bool(np.isin(self.keys["publisher"], other.keys["publisher"]).any())


class CombinedRuns:
    """Raises InputError unless the runs fit together. `parts` are in order of time."""

    def __init__(self, index: LiftIndex, parts: Sequence[Part]) -> None:
        self.index, self.parts = index, sorted(parts, key=lambda part: (part.position, part.name))
        self.runs = [part.run for part in self.parts]
        # An empty log does not show its algorithms, its kind or its unit.
        self._with_auctions = [part.run for part in self.parts if len(part.keys)]
        self.settings = (self._with_auctions or self.runs)[-1].settings
        self._ids = {part.id for part in parts}
        first, last = self.runs[0].name, self.runs[-1].name
        self.name = first if len(parts) == 1 else f"the set of folders from {first} to {last}"
        self._check_settings()
        self._refuse_stale(self._has_replaced)
        self.keys, self.owners = self._current_keys()
        """Of each publisher-day's record that stands, and the index of its part."""
        self._refuse_stale(self._was_skipped)

    @property
    def currency(self) -> str | None:
        return next((run.currency for run in self.runs if run.currency), None)

    @property
    def is_cpm(self) -> bool:
        return all(run.is_cpm for run in self._with_auctions or self.runs)

    def selections(self) -> dict[str, Selection]:
        """Only the runs that have some publisher's latest auction are read, and the last."""
        latest: dict[str, Selection] = {}
        ends = np.full(len(self.index.publishers), BEFORE_ALL)
        np.maximum.at(ends, self.keys["publisher"], self.keys["last_timestamp"])
        for part in self.parts:
            has_latest = (part.keys["last_timestamp"] == ends[part.keys["publisher"]]).any()
            if not (has_latest or part is self.parts[-1]):
                continue
            for name, selection in part.run.selections().items():
                if selection["timestamp"] >= latest.get(name, selection)["timestamp"]:
                    latest[name] = selection
        return latest

    def _check_settings(self) -> None:
        runs = self._with_auctions
        differences = [
            (a, b, a.settings.difference(b.settings, algorithms_may_change=a.settings.split))
            for a, b in pairwise(runs)
        ]
        differences += (
            (a, b, (f"amounts in {a.currency}", f"amounts in {b.currency}"))
            for a, b in pairwise(run for run in self.runs if run.currency)
            if a.currency != b.currency
        )
        for one, other, difference in differences:
            if difference:
                raise InputError(
                    f"{one.name} was made with {difference[0]}, and {other.name} with "
                    f"{difference[1]}; replay one of them again to match the other, or report on "
                    "them separately"
                )

    def _has_replaced(self, other: Part, part: Part) -> bool:
        """Whether `other` stands in the place of a run that `part` builds on."""
        if not (lineage := part.lineage):
            return False
        if not part.ancestors.isdisjoint(other.run.manifest.get("replaces", ())):
            return True
        covers = other.first <= lineage.last and lineage.first <= other.last
        missing = covers and other.parent != part.parent and not part.ancestors <= self._ids
        return missing and part.shares_publishers_with(other)

    def _was_skipped(self, other: Part, part: Part) -> bool:
        """Whether `part` continued from earlier runs and should have included `other`."""
        if not part.lineage or resets_daily(self.settings):
            return False
        precedes = part.lineage.first <= other.last and other.first < part.first
        return precedes and part.shares_publishers_with(other)

    def _refuse_stale(self, outdates: Callable[[Part, Part], bool]) -> None:
        for part in self.parts:
            newer = [p for p in self.parts if not part.is_related_to(p) and outdates(p, part)]
            if newer:
                repeats = [p.name for p in self.parts if p is part or p.continues(part)]
                raise InputError(
                    f"{part.name} is stale: it has not learned from the results now in "
                    f"{newer[-1].name}. Run these again in order, each with --learned and the "
                    f"folder before it: {_listed(repeats)}. Begin with: "
                    f"{part.command_to_continue(newer[-1])}"
                )

    def _current_keys(self) -> tuple[np.ndarray, np.ndarray]:
        """Where one run has continued another's day, the later record stands."""
        keys = np.concatenate([part.keys for part in self.parts])
        owners = np.arange(len(self.parts)).repeat([len(part.keys) for part in self.parts])
        order = np.lexsort((keys["day"], keys["publisher"]))
        keys, owners = keys[order], owners[order]
        (repeated,) = (superseded := same_day_as_next(keys)).nonzero()
        extends = keys["first_timestamp"][repeated] == keys["first_timestamp"][repeated + 1]
        extends |= keys["periods"][repeated] > 0  # Totals may gain an earlier period.
        cases = np.column_stack([owners[repeated], owners[repeated + 1], extends])
        for case, at in zip(*np.unique(cases, return_index=True, axis=0), strict=True):
            earlier, later = self.parts[case[0]], self.parts[case[1]]
            if not (case[2] and later.continues(earlier)):
                raise self._overlap(earlier, later, keys[int(repeated[at])])
        return keys[~superseded], owners[~superseded]

    def _overlap(self, earlier: Part, later: Part, key: np.void) -> InputError:
        if storage.is_same_folder(earlier.name.rstrip("/"), later.name.rstrip("/")):
            return InputError(f"{later.name} is named twice; name each folder once")
        publisher = key_label([*self.index.publishers][key["publisher"]])
        join = f". If each has a part of the day, run: {later.command_to_continue(earlier)}"
        return InputError(
            f"{earlier.name} and {later.name} both have {date_of(key['day'])} of {publisher!r}, "
            "and neither continued it from the other. If one is a correction or a copy, leave the "
            f"other out{join * (not earlier.run.is_stream)}"
        )

    def warnings(self) -> Iterator[str]:
        """About what makes the results differ from those of one run over every day."""
        if gaps := [*self._missing_days()]:
            yield (
                f"No folder has an auction {_listed(gaps)}. If there were any, a night is missing "
                "or its log was empty: replay it, and name its folder too"
            )
        if unlinked := [
            f"{part.name} continued from {part.lineage.folder}"
            for part in self.parts
            if part.lineage and part.parent not in self._ids and part.ancestors & self._ids
        ]:
            yield f"A folder in the middle of the test was not named: {_listed(unlinked)}"
        if restarted := [part.name for part in self.parts if self._has_restarted(part)]:
            yield (
                f"Learning began afresh in {_listed(restarted)}, so the lifts are not those of one "
                "replay of all the days. With these settings, each run needs --learned and the "
                "folder before it"
            )

    def _has_restarted(self, part: Part) -> bool:
        if part.lineage or resets_daily(self.settings):
            return False
        return any(p.first < part.first and part.shares_publishers_with(p) for p in self.parts)

    def _missing_days(self) -> Iterator[str]:
        """Between the runs, and before the first if it continued another."""
        spans = sorted((part.first, part.last) for part in self.parts if len(part.keys))
        if (lineage := self.parts[0].lineage) and lineage.last > BEFORE_ALL:
            spans.insert(0, (lineage.last, lineage.last))
        covered = accumulate((last for _, last in spans), max)
        for before, (after, _) in zip(covered, spans[1:], strict=False):
            zone = self.settings.timezone
            first, resumes = day_of(day_of(before, zone)[1], zone)[0], day_of(after, zone)[0]
            if first < resumes:
                last = resumes - timedelta(1)
                yield f"on {first}" if first == last else f"on {first} to {last}"
            elif after - before >= DAY:  # Logs may be cut at another zone's midnight.
                start, end = (format_time(to_datetime(at), zone) for at in (before, after))
                yield f"between {start} and {end}"


@contextmanager
def combine(runs: Sequence[Run]) -> Iterator[CombinedRuns]:
    """A running stream does not merge its lift files meanwhile."""
    with ExitStack() as stack:
        index = LiftIndex()
        parts = [
            Part(
                run, index.add_files(stack.enter_context(run.files(LIFT)), run.settings.algorithms)
            )
            for run in runs
        ]
        yield CombinedRuns(index, parts)
