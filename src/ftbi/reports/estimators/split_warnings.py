"""Warnings about a traffic split's draws and shares."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...schemas.settings import MAX_ALGORITHMS
from ..diagnostics import DataWarning, PublisherNames
from .base import Estimator
from .split_faults import pinned_in_no_phase


def _mismatches(
    publishers: Estimator, overall: Estimator, names: PublisherNames
) -> Iterator[DataWarning]:
    sums, wrong = publishers.sums, publishers.faults.mismatched
    hint = (
        ""
        if sums.cluster_variances.auctions.any()
        else ". If one draw covers many auctions, add a split_unit column"
    )
    if not sums.is_uniform:
        hint += ". In a table, pages that keep the old algorithms long after a change cause it too"
    absent = sums.draws[:, :, 0] == 0
    unequal = wrong & ~absent
    # Of two algorithms, each has too much exactly when the other has too little.
    unequal[:, 0] &= ~(wrong[:, 1:].any(axis=1) & (sums.has_run.sum(axis=1) == 2))
    for where, how in (
        (wrong & absent, "no traffic"),
        (unequal, "other traffic than its share says"),
    ):
        for name, flagged in islice(sums.each_algorithm(where), MAX_ALGORITHMS):
            yield DataWarning(
                f"Sample-ratio mismatch: {name} had {how} ({names.listed(flagged)}). The "
                "estimates there are biased, and get no verdict. Log every auction, with the "
                f"share that was in force when it was drawn{hint}"
            )
    if overall.faults.mismatched.any() and not wrong.any():
        yield DataWarning(
            "Sample-ratio mismatch: over all publishers together, the traffic is not what the "
            "shares say. Log every auction, with the share that was in force when it was drawn",
            True,
        )


def _draws(
    publishers: Estimator, overall: Estimator, names: PublisherNames
) -> Iterator[DataWarning]:
    def where(name: str, unless: np.ndarray, unless_overall: np.ndarray) -> str | None:
        if (flagged := getattr(publishers.faults, name) & ~unless).any():
            return names.listed(flagged)
        return "all together" if (getattr(overall.faults, name) & ~unless_overall).any() else None

    if listed := where("repeating", np.array(False), np.array(False)):
        yield DataWarning(
            f"The draws repeat, as when a split is drawn once for each user or page ({listed}). A "
            "policy then only predicts the next draw, so its lift is not real, and no interval "
            "is valid. Add a split_unit column that names what was drawn for, as in --column "
            "split_unit=user_id. If each auction has its own draw, the logged shares are wrong "
            "at times",
            not publishers.faults.repeating.any(),
        )
    if listed := where(
        "predicted", publishers.faults.invalidates_all, overall.faults.invalidates_all
    ):
        yield DataWarning(
            f"One draw predicts the next ({listed}), so the policies' estimated revenues are "
            "biased, and their lifts get no verdict. What was really earned is not affected"
        )
    if overall.faults.suspect[0] and not overall.faults.invalidates_all[0]:
        yield DataWarning(
            "There are weak signs that draws repeat, as when a split is drawn once for each user, "
            "so the overall intervals are about four times as wide as usual. It may be chance, "
            "which more data will show. If one draw covers many auctions, add a split_unit column"
        )
    if (untested := publishers.logged.in_pins.sum(axis=1) == publishers.logged.auctions).any():
        yield DataWarning(
            f"Every auction had a share of 1 ({names.listed(untested)}), as under a pin. Those "
            "compare nothing"
        )
    if (pinned := pinned_in_no_phase(publishers.sums)).any():
        yield DataWarning(
            f"{pinned.sum():,.0f} auctions had a share of 1 ({names.listed(pinned > 0)}). They "
            "compare nothing, so they count as neither gain nor loss, and where they are many the "
            "policies' lifts get no verdict"
        )


def split_warnings(
    publishers: Estimator, overall: Estimator, names: PublisherNames
) -> Iterator[DataWarning]:
    if publishers.faults.inherited.any():
        checked = "the whole log" + " or on a segment" * bool(publishers.sums.settings.segment)
        yield DataWarning(
            f"A check on {checked} found that traffic was not drawn as the log says. The "
            "estimates may be biased, so they get no verdict until that is fixed"
        )
    yield from _draws(publishers, overall, names)
    yield from _mismatches(publishers, overall, names)
    if overall.sums.auctions[0] and not overall.sums.count("unfilled")[0]:
        yield DataWarning(
            "No auction has revenue 0. Unfilled auctions must be in the log, or the higher floor "
            "looks better than it is"
        )
