"""One of Prebid's events, and what it says of an auction."""

from typing import Any, Literal, NamedTuple

import msgspec

SERVER, BROWSER = "Prebid Server", "Prebid.js"
OTHER_EVENTS, NO_MODEL = "other events", "auctions in which no model ran"
FAILED_REQUESTS = "requests that failed"
NOT_AUCTIONS = (OTHER_EVENTS, NO_MODEL, FAILED_REQUESTS)
_SERVERS_AUCTION, _BROWSERS_AUCTION = "/openrtb2/auction", "auctionEnd"


class Fault(ValueError):
    """Its text is a reason for a rejected row, and holds nothing of the event."""


class Draw(NamedTuple):
    """All that the chance of an auction's model depends on."""

    drawn_by: str
    publisher: str | None
    model: str
    weight: float | None
    model_timestamp: float | None
    most_rules: int = 0
    most_fields: int = 0
    """Prebid Server drops a group that has more than its account allows. 0 is no limit."""


class Auction(NamedTuple):
    draw: Draw
    time: str | float | None
    id: str | None
    revenue: float
    currency: str | None


class _Part(msgspec.Struct, gc=False):
    pass


class _Group(_Part):
    modelversion: str | int | None = None
    modelweight: float | None = None


class _FloorsData(_Part):
    modelgroups: list[_Group] | None = None
    modeltimestamp: float | None = None


class _Floors(_Part):
    data: _FloorsData | None = None
    enabled: bool | None = None
    skipped: bool | None = None
    location: str | None = None


class _Prebid(_Part):
    floors: _Floors | None = None


class _Ext(_Part):
    prebid: _Prebid | None = None


class _Place(_Part):
    domain: str | None = None
    bundle: str | int | None = None


class _Request(_Part):
    id: str | int | None = None
    site: _Place | None = None
    app: _Place | None = None
    dooh: _Place | None = None
    ext: _Ext | None = None


class _ServersBid(_Part):
    impid: str | int
    price: float = 0


class _Seat(_Part):
    bid: list[_ServersBid] | None = None


class _Response(_Part):
    seatbid: list[_Seat] | None = None
    cur: str | None = None


class _Limits(_Part):
    max_rules: int = 100
    max_schema_dims: int = 3


class _Account(_Part):
    id: str | int | None = None
    price_floors: _Limits | None = None


class _FloorData(_Part, rename="camel"):
    model_version: str | int | None = None
    model_weight: float | None = None
    model_timestamp: float | None = None
    skipped: bool | None = None
    location: str | None = None


class _BidRequest(_Part, rename="camel"):
    floor_data: _FloorData | None = None


class _BidderRequest(_Part, rename="camel"):
    bids: list[_BidRequest] | None = None
    referer_info: _Place | None = None


class _BrowsersBid(_Part, rename="camel"):
    ad_unit_code: str | int
    cpm: float
    currency: str | None = None
    status: str | None = None


class _AuctionEnd(_Part, rename="camel"):
    bidder_requests: list[_BidderRequest]
    bids_received: list[_BrowsersBid] | None = None
    auction_id: str | int | None = None
    timestamp: float | str | None = None


class Envelope(_Part, rename={"event_type": "eventType", "status": "Status"}):
    """Enough to tell whose event it is. A log shipper puts the line in one of the last three."""

    type: Any = None
    status: msgspec.Raw = msgspec.Raw()
    event_type: Any = None
    args: msgspec.Raw = msgspec.Raw()
    message: Any = None
    log: Any = None
    payload: msgspec.Raw = msgspec.Raw()


class _ServersEvent(_Part, rename="pascal"):
    type: Literal["/openrtb2/auction"] = msgspec.field(name="type")
    request: _Request | None
    response: _Response | None = None
    account: _Account | None = None
    start_time: str | float | None = None


class _BrowsersEvent(_Part, rename="camel"):
    event_type: Literal["auctionEnd"]
    args: _AuctionEnd


# Numbers in quotes are taken, since some bidders' adapters pass them on so.
_decode_envelope = msgspec.json.Decoder(Envelope).decode
_decode_servers = msgspec.json.Decoder(_ServersEvent, strict=False).decode
_decode_browsers = msgspec.json.Decoder(_BrowsersEvent, strict=False).decode
_DEFAULT_LIMITS = _Limits()


def _text(value: str | int | None) -> str | None:
    return None if value is None else str(value)


def _top_bids(bids: list[tuple[str | int, float]]) -> float:
    """The best of each ad unit, added up."""
    top: dict[str | int, float] = {}
    for unit, price in bids:
        if not price >= 0:
            raise Fault("a bid is negative, or is not a number")
        if price > top.get(unit, 0):
            top[unit] = price
    return sum(top.values(), 0.0)


def _servers_auction(event: _ServersEvent, by_account: bool) -> Auction | str:
    request, response, account = event.request, event.response, event.account
    if request is None or response is None:
        return FAILED_REQUESTS
    floors = request.ext and request.ext.prebid and request.ext.prebid.floors
    if not floors or floors.skipped or floors.enabled is False or floors.location == "noData":
        return NO_MODEL
    # After a draw, only the group that was drawn is left.
    if not (data := floors.data) or not data.modelgroups or len(data.modelgroups) > 1:
        return NO_MODEL
    if (group := data.modelgroups[0]).modelversion is None:
        return NO_MODEL
    place = None if by_account else request.site or request.app or request.dooh
    name = place and (place.bundle or place.domain)
    limits = (account and account.price_floors) or _DEFAULT_LIMITS
    draw = Draw(
        SERVER,
        _text(name or (account.id if account else None)),
        str(group.modelversion),
        group.modelweight,
        data.modeltimestamp,
        limits.max_rules,
        limits.max_schema_dims,
    )
    bids = [(bid.impid, bid.price) for seat in response.seatbid or () for bid in seat.bid or ()]
    return Auction(draw, event.start_time, _text(request.id), _top_bids(bids), response.cur)


def _browsers_auction(auction: _AuctionEnd) -> Auction | str:
    requests = auction.bidder_requests
    drawn = {
        (floor.model_version, floor.model_weight, floor.model_timestamp)
        for floor in (bid.floor_data for request in requests for bid in request.bids or ())
        if floor and floor.model_version is not None
        if not floor.skipped and floor.location != "noData"
    }
    if not drawn:
        return NO_MODEL
    if len(drawn) > 1:
        raise Fault("the auction's bids name more than one floors model")
    bids = [bid for bid in auction.bids_received or () if bid.status != "bidRejected"]
    if len(currencies := {bid.currency.upper() for bid in bids if bid.currency}) > 1:
        raise Fault("the auction's bids are in two currencies; use Prebid's currency module")
    model, weight, stamp = drawn.pop()
    domains = (request.referer_info.domain for request in requests if request.referer_info)
    return Auction(
        Draw(BROWSER, next(filter(None, domains), None), str(model), weight, stamp),
        auction.timestamp,
        _text(auction.auction_id),
        _top_bids([(bid.ad_unit_code, bid.cpm) for bid in bids]),
        next(iter(currencies), None),
    )


def envelope_of(text: bytes | memoryview) -> Envelope:
    """Raises ValueError unless it is a JSON object."""
    return _decode_envelope(text)


def writer_of(envelope: Envelope) -> str | None:
    if envelope.status and isinstance(envelope.type, str) and envelope.type.startswith("/"):
        return SERVER
    return BROWSER if isinstance(envelope.event_type, str) else None


def read_auction(text: bytes | memoryview, writer: str, by_account: bool) -> Auction | str:
    """Or which of NOT_AUCTIONS it is. Raises msgspec's errors unless it is an auction's event."""
    if writer == SERVER:
        return _servers_auction(_decode_servers(text), by_account)
    return _browsers_auction(_decode_browsers(text).args)


def is_auction(envelope: Envelope) -> bool:
    return envelope.type == _SERVERS_AUCTION or envelope.event_type == _BROWSERS_AUCTION
