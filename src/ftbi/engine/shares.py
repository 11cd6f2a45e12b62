"""From a publisher's current selection to each algorithm's share of its traffic."""

from ..learners.policy import NextDay, policy_named
from ..schemas.records import Selection
from ..schemas.settings import Settings
from ..schemas.times import AFTER_ALL, to_micros
from .kinds import log_kind


def shares_of(
    selection: Selection, settings: Settings, at: int, until: int, explore: float | None = None
) -> list[float]:
    """The shares from `at` to `until`, in microseconds. It reads no clock and no state.

    `explore` is the total share that the user reserves for the algorithms that are not selected.
    """
    if at >= expires_at(selection, settings):
        return [1 / len(settings.algorithms)] * len(settings.algorithms)
    policy, feedback = policy_named(settings.policy), log_kind(settings).feedback
    return policy.shares(selection, settings, feedback, at, until, explore)


def expires_at(selection: Selection, settings: Settings) -> int:
    """When the publisher's state expires if no more auctions come; AFTER_ALL if it has no TTL."""
    state_ttl = policy_named(settings.policy).state_ttl
    if not state_ttl:
        return AFTER_ALL
    return to_micros(selection["timestamp"]) + state_ttl + settings.delay_micros


def next_day(selection: Selection, settings: Settings) -> NextDay | None:
    """The 24 hours from that of the publisher's latest auction, if the policy looks ahead."""
    return policy_named(settings.policy).next_day(selection, settings, log_kind(settings).feedback)
