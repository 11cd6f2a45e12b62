"""Decodes a Prebid event, and extracts its auction."""

from typing import Any, Literal, NamedTuple

import msgspec

from ..published import Draw
from ..values.names import MAX_NAME_BYTES, TOO_LONG
from .segments import logged_segment, segment_in

SERVER, BROWSER = "Prebid Server", "Prebid.js"
OTHER_EVENTS, NO_MODEL = "other events", "auctions in which no model ran"
FAILED_REQUESTS = "requests that failed"
OWN_FLOORS = "auctions on the page's own floors, as the fetch was late or failed"
_SERVER_AUCTIONS = ("/openrtb2/auction", "/openrtb2/amp", "/openrtb2/video")
_BROWSER_AUCTION = "auctionEnd"
_DOWNLOADED = "fetch"
_NO_FETCH = (None, "none")


class InvalidEvent(ValueError):
    """Its message is a rejection reason, and contains no data from the event."""


class EventOptions(NamedTuple):
    by_account: bool = False
    with_skipped: bool = False
    """Auctions whose floors were skipped at random are rows too."""
    segment: tuple[str, ...] = ()


class Auction(NamedTuple):
    draw: Draw
    time: str | float | None
    id: str | None
    revenue: float
    currency: str | None
    received: int | None = None
    """The collector's time, if the line has one."""
    segment: tuple[str, ...] = ()


class _Struct(msgspec.Struct, gc=False):
    pass


class _Group(_Struct):
    modelversion: str | int | None = None
    modelweight: float | None = None


class _FloorsData(_Struct):
    modelgroups: list[_Group] | None = None
    modeltimestamp: float | None = None


class _Endpoint(_Struct):
    url: str | None = None


class _Floors(_Struct):
    floorendpoint: _Endpoint | None = None
    data: _FloorsData | None = None
    enabled: bool | None = None
    skipped: bool | None = None
    skiprate: float | None = None
    location: str | None = None
    fetchstatus: str | None = None


class _Prebid(_Struct):
    floors: _Floors | None = None


class _Ext(_Struct):
    prebid: _Prebid | None = None


class _Publisher(_Struct):
    id: str | int | None = None


class _Property(_Struct):
    domain: str | None = None
    bundle: str | int | None = None
    publisher: _Publisher | None = None


class _Request(_Struct):
    id: str | int | None = None
    site: _Property | None = None
    app: _Property | None = None
    dooh: _Property | None = None
    ext: _Ext | None = None


class _ServerBid(_Struct):
    impid: str | int
    price: float = 0


class _Seat(_Struct):
    bid: list[_ServerBid] | None = None


class _Response(_Struct):
    seatbid: list[_Seat] | None = None
    cur: str | None = None


class _Limits(_Struct):
    max_rules: int = 100
    max_schema_dims: int = 3


class _Account(_Struct):
    id: str | int | None = None
    price_floors: _Limits | None = None


class _FloorData(_Struct, rename="camel"):
    model_version: str | int | None = None
    model_weight: float | None = None
    model_timestamp: float | None = None
    skipped: bool | None = None
    skipped_reason: str | None = None
    skip_rate: float | None = None
    location: str | None = None
    fetch_status: str | None = None


class _BidRequest(_Struct, rename="camel"):
    floor_data: _FloorData | None = None


class _BidderRequest(_Struct, rename="camel"):
    bids: list[_BidRequest] | None = None
    referer_info: _Property | None = None
    ortb2: msgspec.Raw = msgspec.Raw()


class _BrowserBid(_Struct, rename="camel"):
    ad_unit_code: str | int
    cpm: float
    currency: str | None = None
    status: str | None = None


class _AuctionEnd(_Struct, rename="camel"):
    bidder_requests: list[_BidderRequest]
    bids_received: list[_BrowserBid] | None = None
    auction_id: str | int | None = None
    timestamp: float | str | None = None


class Envelope(_Struct, rename={"event_type": "eventType", "status": "Status"}):
    """The fields that identify an event's writer."""

    type: Any = None
    status: msgspec.Raw = msgspec.Raw()
    event_type: Any = None
    args: msgspec.Raw = msgspec.Raw()


class _ServerEvent(_Struct, rename="pascal"):
    type: Literal["/openrtb2/auction", "/openrtb2/amp", "/openrtb2/video"] = msgspec.field(
        name="type"
    )
    request: _Request | None
    response: _Response | None = None
    auction_response: _Response | None = None
    """AMP's name for it."""
    account: _Account | None = None
    start_time: str | float | None = None


class _RawRequest(_Struct, rename="pascal"):
    request: msgspec.Raw


class _BrowserEvent(_Struct, rename="camel"):
    event_type: Literal["auctionEnd"]
    args: _AuctionEnd


# Quoted numbers are accepted, because some bidder adapters emit them.
_decode_envelope = msgspec.json.Decoder(Envelope).decode
_decode_server_event = msgspec.json.Decoder(_ServerEvent, strict=False).decode
_decode_raw_request = msgspec.json.Decoder(_RawRequest).decode
_decode_browser_event = msgspec.json.Decoder(_BrowserEvent, strict=False).decode
_decode_browser_batch = msgspec.json.Decoder(list[_BrowserEvent], strict=False).decode
_DEFAULT_LIMITS = _Limits()


def _text(value: str | int | None) -> str | None:
    return None if value is None else str(value)


def _name(value: str | int | None) -> str | None:
    """Readers keep names, so one that is too long to be valid is replaced.

    If it were only cut, stripping its spaces could leave a valid name.
    """
    return TOO_LONG if (text := _text(value)) and len(text) > MAX_NAME_BYTES else text


def _top_bids(bids: list[tuple[str | int, float]]) -> float:
    """Sums the highest bid of each ad unit."""
    top: dict[str | int, float] = {}
    for unit, price in bids:
        if not price >= 0:
            raise InvalidEvent("a bid is negative, or is not a number")
        if price > top.get(unit, 0):
            top[unit] = price
    return sum(top.values(), 0.0)


def _server_auction(text: bytes | memoryview, options: EventOptions) -> Auction | str:
    event = _decode_server_event(text)
    request, account = event.request, event.account
    if request is None or (response := event.response or event.auction_response) is None:
        return FAILED_REQUESTS
    floors = request.ext and request.ext.prebid and request.ext.prebid.floors
    if not floors or floors.enabled is False or floors.location == "noData":
        return NO_MODEL
    if floors.skipped and not options.with_skipped:
        return NO_MODEL
    # After a draw, only the drawn group remains.
    if not (data := floors.data) or not data.modelgroups or len(data.modelgroups) > 1:
        return NO_MODEL
    if (group := data.modelgroups[0]).modelversion is None:
        return NO_MODEL
    if floors.location == "request" and floors.fetchstatus not in _NO_FETCH:
        return OWN_FLOORS
    site = request.site or request.app or request.dooh
    name = site and not options.by_account and (site.bundle or site.domain)
    owner = account or (site and site.publisher)  # AMP's log has no Account.
    limits = (account and account.price_floors) or _DEFAULT_LIMITS
    in_address, segment = segment_in(floors.floorendpoint and floors.floorendpoint.url), ()
    if options.segment:
        segment = logged_segment(_decode_raw_request(text).request, options.segment, in_address)
    draw = Draw(
        SERVER,
        _name(name or (owner.id if owner else None)),
        _name(group.modelversion) or "",
        group.modelweight,
        data.modeltimestamp,
        bool(floors.skipped),
        floors.skiprate,
        limits.max_rules,
        limits.max_schema_dims,
        in_address or segment or None,
    )
    bids = [(bid.impid, bid.price) for seat in response.seatbid or () for bid in seat.bid or ()]
    auction = draw, event.start_time, _text(request.id), _top_bids(bids), response.cur
    return Auction(*auction, segment=segment)


def _names_a_draw(floor: _FloorData, options: EventOptions) -> bool:
    if floor.model_version is None or floor.location == "noData":
        return False
    # Older versions give no reason, and name a model only when it was skipped at random.
    return not floor.skipped or (options.with_skipped and floor.skipped_reason != "not_found")


def _browser_auction(auction: _AuctionEnd, options: EventOptions) -> Auction | str:
    drawn, domain = None, None
    for request in auction.bidder_requests:
        if not domain and request.referer_info:
            domain = request.referer_info.domain
        for bid in request.bids or ():
            if (floor := bid.floor_data) and floor != drawn and _names_a_draw(floor, options):
                if drawn and _draw_of(floor) != _draw_of(drawn):
                    raise InvalidEvent("the auction's bids name more than one floors model")
                drawn = floor
    if not drawn:
        return NO_MODEL
    if drawn.location not in (_DOWNLOADED, None) and drawn.fetch_status not in _NO_FETCH:
        return OWN_FLOORS
    bids = [bid for bid in auction.bids_received or () if bid.status != "bidRejected"]
    if len(currencies := {bid.currency.upper() for bid in bids if bid.currency}) > 1:
        raise InvalidEvent("the auction's bids are in two currencies; use Prebid's currency module")
    segment = ()
    for request in auction.bidder_requests if options.segment else ():
        # A page may give some bidders less first-party data than others.
        found = logged_segment(request.ortb2, options.segment, None)
        if all(segment := tuple(a or b for a, b in zip(segment or found, found, strict=True))):
            break
    return Auction(
        Draw(
            BROWSER, _name(domain or None), *_draw_of(drawn), drawn.skip_rate, 0, 0, segment or None
        ),
        auction.timestamp,
        _text(auction.auction_id),
        _top_bids([(bid.ad_unit_code, bid.cpm) for bid in bids]),
        next(iter(currencies), None),
        segment=segment,
    )


def _draw_of(floor: _FloorData) -> tuple[str, float | None, float | None, bool]:
    model = _name(floor.model_version) or ""
    return model, floor.model_weight, floor.model_timestamp, bool(floor.skipped)


def decode_envelope(text: bytes | memoryview) -> Envelope:
    """Raises ValueError unless it is a JSON object."""
    return _decode_envelope(text)


def detect_writer(envelope: Envelope) -> str | None:
    if envelope.status and isinstance(envelope.type, str) and envelope.type.startswith("/"):
        return SERVER
    return BROWSER if isinstance(envelope.event_type, str) else None


def read_auction(text: bytes | memoryview, writer: str, options: EventOptions) -> Auction | str:
    """Returns the auction, or why it is none. Raises a msgspec error for other events."""
    if writer == SERVER:
        return _server_auction(text, options)
    return _browser_auction(_decode_browser_event(text).args, options)


def read_browser_batch(text: bytes | memoryview, options: EventOptions) -> list[Auction | str]:
    """Raises a msgspec error unless it is an array of auctions."""
    return [_browser_auction(event.args, options) for event in _decode_browser_batch(text)]


def is_auction(envelope: Envelope) -> bool:
    return envelope.type in _SERVER_AUCTIONS or envelope.event_type == _BROWSER_AUCTION
