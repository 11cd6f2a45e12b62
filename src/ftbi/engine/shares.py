"""What a publisher's current selection means for later: its traffic's shares, and its expiry."""

from collections.abc import Sequence
from datetime import datetime

from ..learners.policy import NextDay, policy_named
from ..schemas.records import Selection
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL, day_of, to_datetime, to_micros
from .kinds import log_kind


def shares_of(
    selection: Selection,
    settings: Settings,
    at: int,
    until: int,
    explore: float | None = None,
    running: Sequence[str] = (),
) -> list[float]:
    """The shares from `at` to `until`, in microseconds. It reads no clock and no state.

    `explore` is the total share that the user reserves for the algorithms that are not selected.
    The shares are for the selection's own algorithms, unless `running` names others.
    """
    running = running or selection["algorithms"]
    was_tested = len(selection["algorithms"]) > 1
    if len(running) == 1 or not was_tested or at >= expires_at(selection, settings):
        return [1 / len(running)] * len(running)
    policy, feedback = policy_named(settings.policy), log_kind(settings).feedback
    return policy.shares(selection, running, settings, feedback, at, until, explore)


def expires_at(selection: Selection, settings: Settings) -> int:
    """When the publisher's state expires if no more auctions come; AFTER_ALL if it has no TTL."""
    state_ttl = policy_named(settings.policy).state_ttl
    if not state_ttl:
        return AFTER_ALL
    return to_micros(selection["timestamp"]) + state_ttl + settings.delay_micros


def valid_until(settings: Settings, latest: int) -> datetime | None:
    """For how long the choice after the auction at `latest` stands, by the settings alone."""
    policy = policy_named(settings.policy)
    if policy.time_dependent:
        return to_datetime(latest)
    if policy.state_ttl:
        return to_datetime(latest + policy.state_ttl + settings.delay_micros)
    return to_datetime(day_of(latest, settings.timezone)[1]) if settings.reset == "day" else None


def completed(selection: Selection, settings: Settings) -> Selection:
    """An earlier release did not store `valid_until` or `algorithms`."""
    stored, latest = selection.get("valid_until"), to_micros(selection["timestamp"])
    return {
        **selection,
        "valid_until": stored or valid_until(settings, latest),
        "algorithms": selection.get("algorithms") or [*settings.algorithms],
    }


def next_day(selection: Selection, settings: Settings) -> NextDay | None:
    """The 24 hours from that of the publisher's latest auction, if the policy looks ahead."""
    return policy_named(settings.policy).next_day(selection, settings, log_kind(settings).feedback)
