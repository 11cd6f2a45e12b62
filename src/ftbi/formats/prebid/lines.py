"""Splits a log line or a message into Prebid events."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

import msgspec

from ...schemas.errors import InputError
from ..layout import try_layout
from ..options import ReadOptions
from ..python_records import flatten_record
from .events import (
    BROWSER,
    OTHER_EVENTS,
    SERVER,
    Auction,
    Envelope,
    EventOptions,
    InvalidEvent,
    decode_envelope,
    detect_writer,
    is_auction,
    read_auction,
    read_browser_batch,
)
from .shippers import time_in, unescaped, unwrapped

Outcome = Auction | str | InvalidEvent
"""An auction, the kind of event that it is instead, or the reason why it is invalid."""

_DECODE_ERRORS = (msgspec.DecodeError, UnicodeError, RecursionError)
_INVALID_JSON = "the line is cut off, or is not valid JSON"
NOT_AN_EVENT = "the line is no event of Prebid Server or Prebid.js"
_JSON_START = re.compile(rb"\[\s*\{|\{|^\s*\[\s*\]")
_EVENT_START = re.compile(rb'(?:\d{4}/\d\d/\d\d [\d:.]+ \w+ |\[)?\{"(?:eventType":|type":"/)')
_PREBID_KEYS = re.compile(
    rb'"(?:bidderRequests|bidderRequestId|HookExecutionOutcome|BidderStatus|seatbid|refererInfo'
    rb'|adUnitCodes|floorData|gdprConsent|BasicEnforcementVendorsMap)\\?"\s*:|"type\\?"\s*:\s*\\?"\\*/(?:openrtb2|cookie_sync|set_uid|event\b)'
    rb'|"eventType\\?"\s*:\s*\\?"\w+\\?"\s*,\s*\\?"(?:labels|args)\\?"'
)
_OF_AN_EVENT = re.compile(rb"eventType|auctionId|bidderRequest|bidsReceived|openrtb2|seatbid|impid")
_MAX_WRAPPERS = 3
_MAX_INVALID = 10
"""Of one line's events, so that one request cannot make most of a log's rows rejected."""
_decode_batch = msgspec.json.Decoder(list[msgspec.Raw]).decode


class _Event(NamedTuple):
    text: memoryview
    envelope: Envelope
    received: int | None


def _json_start(line: bytes) -> int:
    """Where the logger's prefix ends."""
    return begins.start() if (begins := _JSON_START.search(line, 0, 300)) else 0


def _prefix_time(line: bytes, start: int) -> int | None:
    return time_in(line[:start].decode("latin-1")) if start > 1 else None


def _parsed(line: bytes) -> list[_Event]:
    """The adapter sends a batch as an array."""
    text, received = memoryview(line)[(start := _json_start(line)) :], _prefix_time(line, start)
    texts = map(memoryview, _decode_batch(text)) if text[:1] == b"[" else [text]
    return [_Event(each, _envelope(each, each is text), received) for each in texts]


def _envelope(text: memoryview, is_whole_line: bool) -> Envelope:
    """An element of a batch that is no object must not cost the others."""
    return decode_envelope(text) if is_whole_line or text[:1] == b"{" else Envelope()


def _without_suffix(line: bytes) -> bytes:
    """Up to the end of its JSON, unless another event follows."""
    try:
        end = json.JSONDecoder().raw_decode(line.decode("latin-1"), _json_start(line))[1]
    except (ValueError, RecursionError):
        return line
    # What goes on as JSON is the rest of an event whose beginning was cut off.
    goes_on = b"}" in (rest := line[end:]) and rest.lstrip()[:1] in b",]}"
    return line if goes_on or _EVENT_START.search(rest) or has_prebid_keys(rest) else line[:end]


def _events(line: bytes, depth: int = 0) -> Iterator[_Event]:
    """The outermost time stands, as whoever sent the body could write any other."""
    try:
        events = _parsed(line)
    except _DECODE_ERRORS:
        if (bare := _without_suffix(unescaped(line) or line)) == line:
            raise
        events = _parsed(bare)
    for event in events:
        is_wrapper = event.text[:1] == b"{" and not detect_writer(event.envelope)
        body, received = unwrapped(event.text) if is_wrapper else (None, None)
        if not body or depth >= _MAX_WRAPPERS:
            yield event
            continue
        for inner in _events(body, depth + 1):
            yield inner._replace(received=event.received or received or inner.received)


def event_texts(line: bytes) -> list[memoryview]:
    """Empty if the line is damaged."""
    try:
        return [event.text for event in _events(line)]
    except _DECODE_ERRORS:
        return []


def has_prebid_keys(text: bytes) -> bool:
    return bool(_PREBID_KEYS.search(text))


def _is_row(line: bytes, options: ReadOptions) -> bool:
    """A record of the user's own may have an event in one of its fields."""
    try:
        record = msgspec.json.decode(line, type=dict)
        return bool(try_layout([*flatten_record(record)], options))
    except (*_DECODE_ERRORS, InputError):
        return False


def is_prebid_event(line: bytes, options: ReadOptions) -> bool | None:
    """Returns None if undecidable: the line is not JSON and has no Prebid-specific key."""
    try:
        events = [event.envelope for event in _events(line)]
    except _DECODE_ERRORS:
        return (has_prebid_keys(unescaped(line) or line) and not _is_row(line, options)) or None
    # A user's own log may also have an eventType.
    found = any(e.args if detect_writer(e) == BROWSER else detect_writer(e) for e in events)
    return found and not _is_row(line, options)


def may_hold_events(text: bytes) -> bool:
    """A fast pre-filter. Searching for one capital letter is ten times as fast as for its word."""
    words = {b"T": b"eventType", b"S": b"StartTime", b"R": b"bidderRequest", b"H": b"HookExec"}
    return any(capital in text and word in text for capital, word in words.items())


def is_complete_json(line: bytes) -> bool:
    """For a last line without a line ending: complete JSON cannot be extended."""
    try:
        msgspec.json.decode(text := memoryview(line)[_json_start(line) :], type=msgspec.Raw)
    except _DECODE_ERRORS:
        return False
    return text[0] in b"[{"


def _received_at(outcome: Outcome, received: int | None) -> Outcome:
    is_stamped = received and isinstance(outcome, Auction)
    return outcome._replace(received=received) if is_stamped else outcome  # type: ignore


class LineReader:
    def __init__(self, options: EventOptions) -> None:
        self._options, self._writer = options, SERVER

    def outcomes(self, line: bytes) -> Sequence[Outcome]:
        try:  # Most lines are only auctions, from the same writer as the last.
            start, options = line.find(b"{"), self._options
            if self._writer == SERVER:
                return [read_auction(memoryview(line)[start:], SERVER, options)]
            if start > 0 and line[start - 1] == ord("["):
                found = read_browser_batch(memoryview(line)[(start := start - 1) :], options)
            else:
                found = [read_auction(memoryview(line)[start:], BROWSER, options)]
            received = start and _prefix_time(line, min(start, 300))
            return [_received_at(each, received) for each in found] if received else found
        except (*_DECODE_ERRORS, InvalidEvent):
            pass
        outcomes = self._of_events(line)
        outcomes = self._of_fragments(line) if outcomes is None else outcomes
        if len(outcomes) <= _MAX_INVALID:
            return outcomes
        invalid = islice((o for o in outcomes if isinstance(o, InvalidEvent)), _MAX_INVALID, None)
        dropped = {*map(id, invalid)}
        return [outcome for outcome in outcomes if id(outcome) not in dropped]

    def _of_events(self, line: bytes) -> list[Outcome] | None:
        try:
            return [_received_at(self._outcome(*e[:2]), e.received) for e in _events(line)]
        except _DECODE_ERRORS:
            return None

    def _of_fragments(self, line: bytes) -> list[Outcome]:
        """A writer that was interrupted mid-line appends its next event to the same line."""
        line = unescaped(line) or line
        starts = [0, *(m.start() for m in _EVENT_START.finditer(line) if m.start()), len(line)]
        outcomes, received = list[Outcome](), None
        if len(starts) > 2 and b"{" not in line[: starts[1]]:
            received = _prefix_time(line, min((starts := starts[1:])[0], 300))
        for part in filter(None, (line[a:b].strip(b", \0") for a, b in pairwise(starts))):
            # The first and the last events of a batch that was cut keep one of its brackets.
            found = self._of_events(part) or self._of_events(part.strip(b"[]\r\n"))
            reason = _INVALID_JSON if _OF_AN_EVENT.search(part) else NOT_AN_EVENT
            outcomes += found or [InvalidEvent(reason)]
        return [_received_at(each, received) for each in outcomes] or [InvalidEvent(NOT_AN_EVENT)]

    def _outcome(self, text: memoryview, envelope: Envelope) -> Outcome:
        if not (writer := detect_writer(envelope)):
            return InvalidEvent(NOT_AN_EVENT)
        if not is_auction(envelope):
            return OTHER_EVENTS
        self._writer = writer
        try:
            return read_auction(text, writer, self._options)
        except InvalidEvent as invalid:
            return invalid
        except msgspec.ValidationError as error:
            # The message may quote a value, but its path has only declared field names.
            path = re.search(r" - at `\$([\w.\[\]]{1,200})`$", str(error))
            where = re.sub(r"\[\d+\]", "", path[1]).lstrip(".") if path else "the event"
            return InvalidEvent(f"{where} is not as {writer} writes it")
