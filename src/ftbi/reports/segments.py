"""Estimates and advice for each segment, and what they mean for its publisher."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..schemas.names import printable
from ..schemas.segments import MAX_SEGMENTS, segment_values, split_key
from .advice import NEGLIGIBLE
from .diagnostics import DataWarning, Faults, PublisherNames, Withheld
from .estimates import Estimates
from .estimators.base import per_row
from .intervals import ALPHA, MIN_FOR_VERDICT, ratio
from .results import Results


class Segments(Estimates):
    """Its `publishers` and `names` have a row for each segment, in the order of their publishers.

    A publisher's segments divide one chance of a false verdict, by Bonferroni's correction.
    """

    def __init__(self, results: Results) -> None:
        super().__init__(replace(results, lifts=results.lifts.by_segment()), None)
        self.owners, self._count = results.lifts.key_owners, len(results.lifts.publishers)
        self.segment_names = [split_key(key)[1] or "" for key in results.lifts.keys]
        logged = self.publishers.logged
        # One with too few auctions gets no verdict, so made-up values cost the others nothing.
        may_have_verdict = (logged.auctions >= MIN_FOR_VERDICT) | (logged.uncounted > 0)
        self.publishers.alpha = ALPHA / np.maximum(self._total(may_have_verdict), 1)[self.owners]
        self.traffic = ratio(logged.auctions, self._total(logged.auctions)[self.owners])
        """Each one's part of its publisher's auctions."""
        faults = self.publishers.faults
        self._is_mismatched = faults.mismatched.any(axis=1)
        self._is_faulty = self._is_mismatched | faults.repeating

    def _total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.owners, values, self._count)

    def withheld_from_publishers(self, already: Withheld | None) -> Withheld:
        """Two segments' faults can cancel out in their publisher's sums."""
        faulty = self._total(self._is_faulty) > 0
        if already is None:
            return Withheld(faulty, np.zeros_like(faulty))
        return already._replace(everything=already.everything | faulty)

    def inherit(self, withheld: Withheld, needs_fix: np.ndarray) -> None:
        """From their publishers. It must come before any lift is asked for."""
        self.publishers.faults = self.publishers.faults.inheriting(withheld.take(self.owners))
        self.needs_fix = self.publishers.faults.invalidates_all | needs_fix[self.owners]

    def warnings(self, of_publishers: Faults) -> Iterator[DataWarning]:
        names = PublisherNames(self.names, self.publishers.sums.auctions)
        if (
            faulty := self._is_mismatched | (self._is_faulty & of_publishers.inherited[self.owners])
        ).any():
            yield DataWarning(
                f"Some segments' traffic does not follow its shares ({names.listed(faulty)}). "
                "Check that each auction has the share that its own segment was given"
            )
        values = [*map(segment_values, {*self.segment_names})]
        for n, column in enumerate(self.settings.segment if values else ()):
            if not any(each[n] for each in values if len(each) > n):
                yield DataWarning(f"No auction has a value for {printable(column)}; see --segment")
        if (most := np.bincount(self.owners).max(initial=0)) > MAX_SEGMENTS + 1:
            yield DataWarning(
                f"A publisher has {most:,} segments, and a stream's reader keeps {MAX_SEGMENTS} "
                "apart. Most will be too thin to learn from; give --segment fewer values"
            )

    def clearly_beat(self, algorithms: np.ndarray) -> np.ndarray:
        """By publisher: serving its segments' winners clearly gains over serving this algorithm."""
        estimator, winners = self._deciding[0], self.winners
        lift, rival = estimator.algorithms, estimator.sums.columns == algorithms[self.owners, None]
        margins = np.where(np.arange(estimator.sums.width) > 0, lift.margin, 0)
        least = np.where(winners.columns > 0, winners.lift.gain - winners.lift.margin, 0)
        least -= per_row(lift.gain + margins, rival.argmax(axis=1))
        least = np.where(rival.any(axis=1) & (least > 0), least, 0)
        baseline = np.abs(np.nan_to_num(lift.evidence.baseline[:, 0]))
        return self._total(least) > NEGLIGIBLE * self._total(baseline)

    @cached_property
    def gains(self) -> np.ndarray:
        """In money, even where the log has CPMs. NaN where a verdict is withheld."""
        gain, _, unknown = self.gain_and_baseline(self.publishers)
        return np.where(unknown, np.nan, gain.astype(float)) / self.money.micros

    @cached_property
    def by_size(self) -> np.ndarray:
        """Each publisher's segments in turn, from the largest down."""
        return np.lexsort((-self.traffic, self.owners))

    def largest(self, publisher: int, limit: int) -> np.ndarray:
        start, end = self.owners.searchsorted([publisher, publisher + 1])
        return self.by_size[start : min(end, start + limit)]
