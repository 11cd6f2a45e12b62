"""A line of a log, or a message, taken apart into Prebid's events."""

import re
from collections.abc import Iterator
from itertools import pairwise

import msgspec

from .events import (
    BROWSER,
    OTHER_EVENTS,
    SERVER,
    Auction,
    Envelope,
    Fault,
    envelope_of,
    is_auction,
    read_auction,
    writer_of,
)

Outcome = Auction | str | Fault
"""An auction, the kind of thing that it is instead, or why it cannot be read."""

_DAMAGE = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
_DAMAGED = "the line is cut off, or is not valid JSON"
_FOREIGN = "the line is no event of Prebid Server or Prebid.js"
_JSON_BEGINS = re.compile(rb"\[\s*\{|\{|^\s*\[\s*\]")
_EVENT_BEGINS = re.compile(rb'(?:\d{4}/\d\d/\d\d [\d:.]+ \w+ |\[)?\{"(?:eventType":|type":"/)')
_OWN_WORDS = re.compile(
    rb'"(?:bidderRequests|bidderRequestId|HookExecutionOutcome|BidderStatus|seatbid|refererInfo'
    rb'|adUnitCodes|floorData|gdprConsent|BasicEnforcementVendorsMap)\\?"\s*:|"type\\?"\s*:\s*\\?"\\*/(?:openrtb2|cookie_sync|set_uid|event\b)'
    rb'|"eventType\\?"\s*:\s*\\?"\w+\\?"\s*,\s*\\?"(?:labels|args)\\?"'
)
_MOST_WRAPPERS = 3
_decode_batch = msgspec.json.Decoder(list[msgspec.Raw]).decode


def _json_of(line: bytes) -> memoryview:
    """What follows the logger's prefix."""
    begins = _JSON_BEGINS.search(line, 0, 300)
    return memoryview(line)[begins.start() if begins else 0 :]


def _wrapped(envelope: Envelope) -> bytes | None:
    inner = envelope.message or envelope.log
    if isinstance(inner, str):
        return inner.encode()
    payload = bytes(envelope.payload)
    return msgspec.json.decode(payload).encode() if payload[:1] == b'"' else payload or None


def _events(line: bytes, depth: int = 0) -> Iterator[tuple[memoryview, Envelope]]:
    """The adapter sends a batch as an array."""
    text = _json_of(line)
    for each in map(memoryview, _decode_batch(text)) if text[:1] == b"[" else [text]:
        envelope = envelope_of(each)
        if not writer_of(envelope) and depth < _MOST_WRAPPERS and (inner := _wrapped(envelope)):
            yield from _events(inner, depth + 1)
        else:
            yield each, envelope


def has_prebids_words(text: bytes) -> bool:
    return bool(_OWN_WORDS.search(text))


def is_prebids(line: bytes) -> bool | None:
    """None if the line does not say: it is not JSON, and has none of Prebid's own words."""
    try:
        events = [envelope for _, envelope in _events(line)]
    except _DAMAGE:
        return has_prebids_words(line) or None
    # A log of the user's own may have an eventType too.
    return any(e.args if writer_of(e) == BROWSER else writer_of(e) for e in events)


def may_hold_events(text: bytes) -> bool:
    """A quick look at many messages. A capital alone is found ten times as fast as its word."""
    words = {b"T": b"eventType", b"S": b'"Status', b"R": b"bidderRequest", b"H": b"HookExec"}
    return any(capital in text and word in text for capital, word in words.items())


def is_whole(line: bytes) -> bool:
    """For a last line with no line end. JSON that is complete can grow no further."""
    try:
        msgspec.json.decode(text := _json_of(line), type=msgspec.Raw)
    except _DAMAGE:
        return False
    return text[0] in b"[{"


class LineReader:
    def __init__(self, by_account: bool) -> None:
        self._by_account, self._writer = by_account, SERVER

    def outcomes(self, line: bytes) -> list[Outcome]:
        try:  # Most lines are one auction, from the same writer as the last.
            return [
                read_auction(memoryview(line)[line.find(b"{") :], self._writer, self._by_account)
            ]
        except (*_DAMAGE, Fault):
            pass
        try:
            return [self._outcome(*event) for event in _events(line)]
        except _DAMAGE:
            pass
        # A writer that was stopped half way leaves its next event on the same line.
        starts = [0, *(m.start() for m in _EVENT_BEGINS.finditer(line) if m.start()), len(line)]
        parts = [line[a:b].strip(b", \0") for a, b in pairwise(starts)]
        if len(parts) == 1:
            return [Fault(_DAMAGED)]
        return [outcome for part in filter(None, parts) for outcome in self.outcomes(part)]

    def _outcome(self, text: memoryview, envelope: Envelope) -> Outcome:
        if not (writer := writer_of(envelope)):
            return Fault(_FOREIGN)
        if not is_auction(envelope):
            return OTHER_EVENTS
        self._writer = writer
        try:
            return read_auction(text, writer, self._by_account)
        except Fault as fault:
            return fault
        except msgspec.ValidationError as error:
            # The message may quote a value, but its path is made of our own fields' names.
            path = re.search(r" - at `\$([\w.\[\]]{1,200})`$", str(error))
            where = re.sub(r"\[\d+\]", "", path[1]).lstrip(".") if path else "the event"
            return Fault(f"{where} is not as {writer} writes it")
