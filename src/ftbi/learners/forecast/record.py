"""The forecast record, which schemas/selection.avsc describes, and the leads that it predicts."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...kernels.jit import kernel
from ...kernels.packed_state import restore
from ...kernels.simd import WIDTH
from ...schemas.errors import InputError
from ...schemas.records import Json
from ...schemas.times import DAY, HOUR, MINUTE, SECOND
from ..interface import State
from ..local_time import minutes_of_day
from .filters import BLENDED_TERMS, DRIFT_MEMORIES, FADE, ROWS, TERMS, blend
from .learner import (
    MAX_STEP_AUCTIONS,
    RULES,
    ForecastState,
    choose_at,
    close_step,
    record_views,
    start,
)
from .rules import PICKS

VERSION = 1
RULE_TTL = HOUR
"""How long a rule's pick is served after its last auction."""
_CHECK_EVERY = 10 * MINUTE
_FIRST = start(2)
_DECIMALS = 10
_MOMENTS = 12
"""A period is averaged over this many moments a day, unless it is short."""


class Outlook(NamedTuple):
    """A row for each moment or period, and a column for each algorithm."""

    leads: np.ndarray
    """As fractions of the mean revenue. Only their differences mean anything."""
    variances: np.ndarray
    levels: np.ndarray
    level_variances: np.ndarray
    covariances: np.ndarray
    """The lasting part of each lead, its variance, and its covariance with the lead."""


@kernel()
def _summarize(
    words: np.ndarray, first: State, offsets: np.ndarray, bandit: bool
) -> tuple[tuple, np.ndarray]:
    """The state's scalars and blended filters, after closing its open step."""
    state = ForecastState(*restore(words, first))
    clocks, markets, arms = record_views(state)
    clock, market = clocks[0], markets[0]
    close_step(clock, arms, state, offsets, bandit, np.empty((TERMS, WIDTH)))
    banks = len(state.banks) // ROWS
    terms = np.empty((banks, BLENDED_TERMS * (BLENDED_TERMS + 5) // 2))
    for bank in range(banks):
        terms[bank] = np.concatenate(blend(state.banks[bank * ROWS :]))
    pick = int(state.rules[PICKS, clock.rule]) if clock.rule else -1
    return (clock.filtered, clock.auctions, round(market.size), clock.rule, pick), terms


def record_of(state: bytes, offsets: np.ndarray, bandit: bool) -> Json:
    scalars, terms = _summarize(np.frombuffer(bytearray(state), np.int64), _FIRST, offsets, bandit)
    filtered, auctions, size, rule, pick = scalars
    n = BLENDED_TERMS
    return {
        "version": VERSION,
        "as_of_micros": filtered,
        "auctions": auctions,
        "mean_revenue_micros": size,
        "drift_seconds": (DRIFT_MEMORIES / SECOND).tolist(),
        "fade_seconds": FADE / SECOND,
        "leads": [
            {"means": lead[:n], "priors": lead[n : 2 * n], "covariance": lead[2 * n :]}
            for lead in terms.round(_DECIMALS).tolist()
        ],
        "rule": [*RULES][rule + 2] if rule else None,
        "rule_pick": pick if rule else None,
    }


@kernel()
def _choice_ends(
    words: np.ndarray, first: State, offsets: np.ndarray, bandit: bool, delay: int
) -> int:
    state = ForecastState(*restore(words, first))
    clocks, _, arms = record_views(state)
    clock = clocks[0]
    if clock.rule:
        return clock.latest + RULE_TTL
    choice = clock.choice
    valid = moment = clock.step_end if clock.step_auctions < MAX_STEP_AUCTIONS else clock.latest
    close_step(clock, arms, state, offsets, bandit, np.empty((TERMS, WIDTH)))
    while moment <= clock.latest + DAY:
        choose_at(clock, arms, state, offsets, moment, delay)
        if clock.choice != choice:
            break
        valid, moment = moment, moment + _CHECK_EVERY
    return valid


def choice_ends(state: bytes, offsets: np.ndarray, bandit: bool, delay: int) -> int:
    """The last moment checked, up to a day ahead, at which the forecast's choice still stands."""
    return _choice_ends(np.frombuffer(bytearray(state), np.int64), _FIRST, offsets, bandit, delay)


@lru_cache(maxsize=4)
def _triangle_index(terms: int) -> np.ndarray:
    """For each entry of a symmetric matrix, its index in the lower triangle."""
    rows, columns = np.indices((terms, terms))
    longer = np.maximum(rows, columns)
    return longer * (longer + 1) // 2 + np.minimum(rows, columns)


def outlook(record: Json, offsets: np.ndarray, starts: np.ndarray, length: int) -> Outlook:
    """The mean leads over periods. A time before the record's own is treated as the record's."""
    if record["version"] != VERSION:
        raise InputError(
            f"this forecast has the newer format {record['version']}; upgrade ftbi to use it"
        )
    means, priors, triangles = (
        np.array([lead[name] for lead in record["leads"]])
        for name in ("means", "priors", "covariance")
    )
    terms, drifts = means.shape[1], len(record["drift_seconds"])
    count = min(length // (10 * MINUTE) + 1, _MOMENTS * (1 + length // DAY), 200)
    moments = starts[:, None] + ((np.arange(count) + 0.5) * (length / count)).astype(np.int64)

    angles = (minutes_of_day(offsets, moments) + 0.5) * (2 * np.pi * MINUTE / DAY)
    angles = angles[..., None] * np.arange(1, (terms - drifts + 1) // 2)
    waves = np.ones((*moments.shape, terms))
    waves[..., drifts + 1 :: 2], waves[..., drifts + 2 :: 2] = np.cos(angles), np.sin(angles)
    memories = np.array(record["drift_seconds"] + [record["fade_seconds"]] * (terms - drifts))
    ahead = np.maximum(moments - record["as_of_micros"], 0) / SECOND
    known = (waves * np.exp(-ahead[..., None] / memories)).sum(axis=1) / count
    # What has been forgotten by then is as uncertain as the prior.
    forgotten = np.maximum((waves.sum(axis=1) / count) ** 2 - known**2, 0)
    matrices = triangles[:, _triangle_index(terms)]
    variances = np.einsum("si,kij,sj->sk", known, matrices, known)
    variances = np.maximum(variances + np.einsum("si,ki->sk", forgotten, priors), 1e-12)
    fade, unknown = known[:, [drifts]], forgotten[:, [drifts]] * priors[:, drifts]
    found = (
        np.einsum("si,ki->sk", known, means),
        variances,
        fade * means[:, drifts],
        fade**2 * matrices[:, drifts, drifts] + unknown,
        fade * (known @ matrices[:, drifts].T) + unknown,
    )
    return Outlook(*(found if len(means) > 1 else (values * (0, 1) for values in found)))
