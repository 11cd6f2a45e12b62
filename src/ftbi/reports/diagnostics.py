"""What the checks on a log return: faults that invalidate estimates, and warnings."""

from typing import NamedTuple

import numpy as np

from ..schemas.names import printable_apart
from .sums import Sums

_MIN_MISSING, _MAX_MISSING = 3, 0.2
"""Rows, and rows for each one that was kept."""


def too_many_missing(sums: Sums, kept: np.ndarray) -> np.ndarray:
    return sums.missing >= np.maximum(_MIN_MISSING, _MAX_MISSING * kept)


class Faults(NamedTuple):
    mismatched: np.ndarray
    """By row and algorithm: a sample-ratio mismatch."""
    repeating: np.ndarray
    """Draws repeat, and the log does not say for which unit. No interval is valid."""
    predicted: np.ndarray
    """A policy predicts the draw, so the policies' estimates are biased."""
    pinned: np.ndarray
    """So many auctions had a share of 1 that the policies' estimates are biased."""
    suspect: np.ndarray
    """There is weak evidence that draws repeat."""
    inherited: np.ndarray
    """Its own rows pass the checks, but the whole log that they came from does not."""
    incomplete: np.ndarray
    """So many rows were rejected that the rest say nothing."""

    @classmethod
    def none(cls, sums: Sums) -> "Faults":
        """None but those that every kind of log can have."""
        sales = sums.auctions - sums.count("unfilled")
        none = cls(np.zeros(sums.traffic.shape, bool), *np.zeros((6, len(sums)), bool))
        return none._replace(incomplete=too_many_missing(sums, sales))

    def take(self, rows: np.ndarray) -> "Faults":
        return Faults(*(fault[rows] for fault in self))

    @property
    def invalidates_all(self) -> np.ndarray:
        return self.mismatched.any(axis=1) | self.repeating | self.inherited | self.incomplete

    @property
    def invalidates_policies(self) -> np.ndarray:
        return self.invalidates_all | self.predicted | self.pinned

    def inheriting(self, withheld: "Withheld") -> "Faults":
        return self._replace(
            inherited=withheld.everything & ~self.invalidates_all,
            predicted=self.predicted | (withheld.policies & ~self.invalidates_policies),
        )


class Withheld(NamedTuple):
    """By row, which verdicts the checks on a whole log withhold. Those checks pool evidence."""

    everything: np.ndarray
    policies: np.ndarray

    def take(self, rows: np.ndarray) -> "Withheld":
        return Withheld(self.everything[rows], self.policies[rows])


class DataWarning(NamedTuple):
    text: str
    needs_fix: np.ndarray | bool = False
    """The publishers whose log must be fixed before anything is decided."""


class PublisherNames(NamedTuple):
    publishers: list[str]
    auctions: np.ndarray

    def listed(self, where: np.ndarray) -> str:
        """The largest few of these publishers, as text."""
        rows = np.flatnonzero(where)
        rows = rows[np.argsort(-self.auctions[rows], kind="stable")]
        more = f" and {len(rows) - 3:,} more" if len(rows) > 3 else ""
        return ", ".join(printable_apart([self.publishers[row] for row in rows[:3]], 60)) + more
