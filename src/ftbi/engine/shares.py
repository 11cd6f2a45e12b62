"""What a publisher's current selection means for later: its traffic's shares, and its expiry."""

from collections.abc import Sequence
from datetime import datetime

from ..learners.policy import NextDay, policy_named, segment_sizes
from ..schemas.records import Selection
from ..schemas.segments import key_of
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
    if len(running) == 1 or not _is_informative(selection, settings, at):
        return [1 / len(running)] * len(running)
    policy, feedback = policy_named(settings.policy), log_kind(settings).feedback
    return policy.shares(selection, running, settings, feedback, at, until, explore)


def shares_by_segment(
    selections: Sequence[Selection],
    settings: Settings,
    at: int,
    until: int,
    explore: float | None,
    running: Sequence[str],
) -> dict[str | None, list[float]]:
    """Like `shares_of`, from all of one publisher's selections, so that segments share evidence.

    None has the publisher's shares, which also serve any segment that is left out.
    """
    usable = [s for s in selections if _is_informative(s, settings, at)]
    if len(usable) < 2 or len(running) == 1:
        return {None: shares_of((usable or selections)[0], settings, at, until, explore, running)}
    usable.sort(key=key_of)  # So that ties and rounding do not depend on the order of arrival.
    policy, feedback = policy_named(settings.policy), log_kind(settings).feedback
    shares = policy.pooled_shares(usable, running, settings, feedback, at, until, explore)
    return dict(zip((*(s["segment"] for s in usable), None), shares, strict=True))


def pooled_selection(
    selections: Sequence[Selection], segment: str | None, settings: Settings
) -> Selection:
    """A segment's selection, unless its publisher's other `selections` outweigh it.

    Then, and for the publisher or an unknown segment, it has no forecast and is already expired.
    """
    sizes, at = segment_sizes(selections), max(s["timestamp"] for s in selections)
    own = next((selection for selection in selections if selection["segment"] == segment), None)
    record, moment = own or selections[sizes.index(max(sizes))], to_micros(at)
    running = record["algorithms"]
    by_segment = shares_by_segment(selections, settings, moment, moment, None, running)
    shares = by_segment.get(segment, by_segment[None])
    if own and shares[running.index(own["algorithm"])] == max(shares):
        return own
    choice = running[shares.index(max(shares))]
    return Selection(record, segment=segment, algorithm=choice, forecast=None, valid_until=at)


def _is_informative(selection: Selection, settings: Settings, at: int) -> bool:
    return len(selection["algorithms"]) > 1 and at < expires_at(selection, settings)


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
