"""Warnings about a traffic split's draws and shares."""

from collections.abc import Iterator

import numpy as np

from ..diagnostics import DataWarning, PublisherNames
from .base import Estimator


def _mismatches(
    publishers: Estimator, overall: Estimator, names: PublisherNames
) -> Iterator[DataWarning]:
    sums, wrong = publishers.sums, publishers.faults.mismatched
    hint = (
        ""
        if sums.cluster_variances.auctions.any()
        else ". If one draw covers many auctions, add a split_unit column"
    )
    for k, name in enumerate(sums.settings.algorithms):
        absent = sums.draws[:, k, 0] == 0
        for where, how in ((absent, "no traffic"), (~absent, "other traffic than its share says")):
            # Of two algorithms, each has too much exactly when the other has too little.
            redundant = k == 0 and wrong.shape[1] == 2 and where is not absent
            if (flagged := wrong[:, k] & where & ~(redundant & wrong[:, 1])).any():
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
    if (pinned := publishers.sums.pinned.sum(axis=1)).any():
        yield DataWarning(
            f"{pinned.sum():,.0f} auctions had a share of 1 ({names.listed(pinned > 0)}). They "
            "compare nothing, so they count as neither gain nor loss, and where they are many the "
            "policies' lifts get no verdict"
        )


def split_warnings(
    publishers: Estimator, overall: Estimator, names: PublisherNames
) -> Iterator[DataWarning]:
    if publishers.faults.inherited.any():
        yield DataWarning(
            "A check on the whole log found that traffic was not drawn as the log says. The "
            "estimates may be biased, so they get no verdict until that is fixed"
        )
    yield from _draws(publishers, overall, names)
    yield from _mismatches(publishers, overall, names)
    if overall.sums.auctions[0] and not overall.sums.count("unfilled")[0]:
        yield DataWarning(
            "No auction has revenue 0. Unfilled auctions must be in the log, or the higher floor "
            "looks better than it is"
        )
