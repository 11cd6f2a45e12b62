"""A stand-in for Prebid Server and its bidders, for trying the live loop.

It does what the real one does: it fetches a floors file, draws a group by the weights, holds a
first-price auction, and appends that to a log in Prebid Server's form.
"""

import json
import time
import uuid
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple, TextIO
from urllib.parse import quote
from urllib.request import ProxyHandler, build_opener

import numpy as np

from ..schemas.errors import InputError
from ..schemas.records import SIMULATED, Json
from .first_price import top_bids

AUCTIONS_PER_SECOND = 400
_STARTUP_SECONDS = 30


class Demand(NamedTuple):
    """A publisher's or a segment's bidders; see first_price.py."""

    publisher: str
    country: str | None
    median_value: float
    competition: float
    sigma: float


_SITE = [
    Demand(f"{SIMULATED}site", country, value, 0.1, 0.5)
    for country, value in (("USA", 2.6), ("DEU", 1.3), ("BRA", 0.65))
]


def _floor(group: Json) -> float:
    """Every auction is taken to match the group's first rule."""
    return next(iter(group["values"].values())) or 0


class SimulatedServer:
    def __init__(self, address: str, log: TextIO) -> None:
        """`address` is that of `ftbi serve`, as in http://127.0.0.1:8080."""
        self._address, self._log, self._random = address.rstrip("/"), log, np.random.default_rng(0)
        self._open = build_opener(ProxyHandler({})).open
        self.weights: dict[Demand, dict[str, int]] = {}
        self.earned = self.even_split_revenue = 0.0

    def _fetch(self, url: str) -> Json:
        deadline = time.monotonic() + _STARTUP_SECONDS * (not self.weights)
        while True:
            try:
                with self._open(url, timeout=10) as response:
                    file = json.load(response)
                return file | {"floors": np.array([*map(_floor, file["modelGroups"])], float)}
            except (OSError, ValueError, LookupError, TypeError) as error:
                is_starting = isinstance(getattr(error, "reason", None), ConnectionRefusedError)
                if not is_starting or time.monotonic() > deadline:
                    raise InputError(f"{url} gave no floors file of ftbi's: {error}") from None
            time.sleep(0.2)

    def run_auctions(self, demand: Demand) -> None:
        path = "/".join(quote(part, safe="") for part in demand[:2] if part)
        file = self._fetch(url := f"{self._address}/floors/{path}.json")
        groups, floors = file["modelGroups"], file["floors"]
        self.weights[demand] = {group["modelVersion"]: group["modelWeight"] for group in groups}
        odds = np.array([group["modelWeight"] for group in groups])
        odds[odds.argmin()] += 1  # As Prebid Server draws.
        drawn = self._random.choice(len(groups), AUCTIONS_PER_SECOND, p=odds / odds.sum())
        values = demand.median_value * self._random.lognormal(0, demand.sigma, (len(drawn), 1))
        bids = top_bids(values, floors, demand.competition)
        self.even_split_revenue += bids.mean(axis=1).sum()
        for k, offers in zip(drawn, bids.round(6).tolist(), strict=True):
            self.earned += offers[k]
            self._write(demand, url, file["modelTimestamp"], groups[k], offers[k])
        self._log.flush()

    def _write(self, demand: Demand, url: str, timestamp: int, group: Json, bid: float) -> None:
        drawn = {"modelversion": group["modelVersion"], "modelweight": group["modelWeight"]}
        floors = {
            "location": "fetch",
            "floorendpoint": {"url": url},
            "data": {"modeltimestamp": timestamp, "modelgroups": [drawn]},
        }
        request = {"id": uuid.uuid4().hex, "site": {"domain": demand.publisher}}
        request |= {"device": {"geo": {"country": demand.country}}} if demand.country else {}
        filled = {"seatbid": [{"bid": [{"impid": "top", "price": bid}]}], "cur": "USD"}
        event = {
            "type": "/openrtb2/auction",
            "Status": 200,
            "Request": request | {"ext": {"prebid": {"floors": floors}}},
            "Response": filled if bid else {},
            "StartTime": (now := datetime.now(UTC)).isoformat(),
        }
        self._log.write(f"{now:%Y/%m/%d %H:%M:%S} DEBUG {json.dumps(event)}\n")

    def each_second(self, demands: list[Demand], seconds: float) -> Iterator[int]:
        """Yields each second's number, once its auctions have run."""
        began = 0.0
        for second in range(int(seconds) + 1):
            time.sleep(max(began + second - time.monotonic(), 0))
            for demand in demands:
                self.run_auctions(demand)
            began = began or time.monotonic()
            yield second


def run_site(address: str, folder: Path, seconds: float) -> str:
    """One site, whose three countries have different prices. Returns a summary for the user."""
    if not address.startswith(("http://", "https://")):
        raise InputError("--floors is the address of ftbi serve, as in http://127.0.0.1:8080")
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{SIMULATED}auctions.log").open("a") as log:
        server = SimulatedServer(address, log)
        auctions = len([*server.each_second(_SITE, seconds)]) * len(_SITE) * AUCTIONS_PER_SECOND
    lines = [f"Wrote {auctions:,} simulated auctions to {folder}. The last weights were:"]
    for demand, weights in server.weights.items():
        lines.append(f"  {demand.country}: {', '.join(f'{n} {w}' for n, w in weights.items())}")
    return "\n".join(lines)
