"""Splits a log line or a message into Prebid events."""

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
    InvalidEvent,
    decode_envelope,
    detect_writer,
    is_auction,
    read_auction,
)

Outcome = Auction | str | InvalidEvent
"""An auction, one of NOT_AUCTIONS, or the reason why the event is invalid."""

_DECODE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)
_INVALID_JSON = "the line is cut off, or is not valid JSON"
_NOT_AN_EVENT = "the line is no event of Prebid Server or Prebid.js"
_JSON_START = re.compile(rb"\[\s*\{|\{|^\s*\[\s*\]")
_EVENT_START = re.compile(rb'(?:\d{4}/\d\d/\d\d [\d:.]+ \w+ |\[)?\{"(?:eventType":|type":"/)')
_PREBID_KEYS = re.compile(
    rb'"(?:bidderRequests|bidderRequestId|HookExecutionOutcome|BidderStatus|seatbid|refererInfo'
    rb'|adUnitCodes|floorData|gdprConsent|BasicEnforcementVendorsMap)\\?"\s*:|"type\\?"\s*:\s*\\?"\\*/(?:openrtb2|cookie_sync|set_uid|event\b)'
    rb'|"eventType\\?"\s*:\s*\\?"\w+\\?"\s*,\s*\\?"(?:labels|args)\\?"'
)
_MAX_WRAPPERS = 3
_decode_batch = msgspec.json.Decoder(list[msgspec.Raw]).decode


def _strip_prefix(line: bytes) -> memoryview:
    """Strips the logger's prefix."""
    begins = _JSON_START.search(line, 0, 300)
    return memoryview(line)[begins.start() if begins else 0 :]


def _unwrap(envelope: Envelope) -> bytes | None:
    inner = envelope.message or envelope.log
    if isinstance(inner, str):
        return inner.encode()
    payload = bytes(envelope.payload)
    return msgspec.json.decode(payload).encode() if payload[:1] == b'"' else payload or None


def _events(line: bytes, depth: int = 0) -> Iterator[tuple[memoryview, Envelope]]:
    """The adapter sends a batch as an array."""
    text = _strip_prefix(line)
    for each in map(memoryview, _decode_batch(text)) if text[:1] == b"[" else [text]:
        envelope = decode_envelope(each)
        if not detect_writer(envelope) and depth < _MAX_WRAPPERS and (inner := _unwrap(envelope)):
            yield from _events(inner, depth + 1)
        else:
            yield each, envelope


def has_prebid_keys(text: bytes) -> bool:
    return bool(_PREBID_KEYS.search(text))


def is_prebid_event(line: bytes) -> bool | None:
    """Returns None if undecidable: the line is not JSON and has no Prebid-specific key."""
    try:
        events = [envelope for _, envelope in _events(line)]
    except _DECODE_ERRORS:
        return has_prebid_keys(line) or None
    # A user's own log may also have an eventType.
    return any(e.args if detect_writer(e) == BROWSER else detect_writer(e) for e in events)


def may_hold_events(text: bytes) -> bool:
    """A fast pre-filter. Searching for one capital letter is ten times as fast as for its word."""
    words = {b"T": b"eventType", b"S": b'"Status', b"R": b"bidderRequest", b"H": b"HookExec"}
    return any(capital in text and word in text for capital, word in words.items())


def is_complete_json(line: bytes) -> bool:
    """For a last line without a line ending: complete JSON cannot be extended."""
    try:
        msgspec.json.decode(text := _strip_prefix(line), type=msgspec.Raw)
    except _DECODE_ERRORS:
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
        except (*_DECODE_ERRORS, InvalidEvent):
            pass
        try:
            return [self._outcome(*event) for event in _events(line)]
        except _DECODE_ERRORS:
            pass
        # A writer that was interrupted mid-line appends its next event to the same line.
        starts = [0, *(m.start() for m in _EVENT_START.finditer(line) if m.start()), len(line)]
        parts = [line[a:b].strip(b", \0") for a, b in pairwise(starts)]
        if len(parts) == 1:
            return [InvalidEvent(_INVALID_JSON)]
        return [outcome for part in filter(None, parts) for outcome in self.outcomes(part)]

    def _outcome(self, text: memoryview, envelope: Envelope) -> Outcome:
        if not (writer := detect_writer(envelope)):
            return InvalidEvent(_NOT_AN_EVENT)
        if not is_auction(envelope):
            return OTHER_EVENTS
        self._writer = writer
        try:
            return read_auction(text, writer, self._by_account)
        except InvalidEvent as invalid:
            return invalid
        except msgspec.ValidationError as error:
            # The message may quote a value, but its path has only declared field names.
            path = re.search(r" - at `\$([\w.\[\]]{1,200})`$", str(error))
            where = re.sub(r"\[\d+\]", "", path[1]).lstrip(".") if path else "the event"
            return InvalidEvent(f"{where} is not as {writer} writes it")
