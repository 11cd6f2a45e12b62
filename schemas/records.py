"""The records that a run writes. The .avsc files beside this one define them."""

import base64
import json
from datetime import date, datetime
from functools import cache
from importlib import resources
from typing import Any, TypedDict

import fastavro
from fastavro.types import Schema

from .settings import ALWAYS_RUN

Json = dict[str, Any]
"""An object whose fields are not ours to fix, or are about to become JSON."""

MILLION = 1_000_000
SHARE_SCALE = 10**9
"""A split log's share is held as a whole number of these parts."""
NOMINAL_REQUESTS = 1000
"""Where totals have no requests, a period is weighted as if it had so many."""

BASELINES = (*ALWAYS_RUN, "even")
"""The order of a lift record's differences. Each algorithm follows."""

# The columns of a lift record's arrays, which lift.avsc describes.
HOUR_START, HOUR_REVENUE, HOUR_BASELINE, HOUR_TRAFFIC = range(4)
ALGORITHM_SUMS = ("sizes", "squares", "filled", "lead_sizes", "lead_squares", "lead_cubes")
GAIN_SUMS = ("gain", "sizes", "squares", "cubes", "weighted", "pinned", "pinned_revenue")
DRAW_TESTS = ("incumbent", "minority", "policy", "ftbi", "near", "far", "farthest")
PERIOD_SUMS = ("periods", "requests", "squares", "baseline", "gain")
LARGEST = ("size", "amount", "timestamp")
# A bucket of `unit_sums` has the first three, and then the next three for each algorithm.
UNIT_AUCTIONS, UNIT_POLICY, UNIT_GAIN_OVER_EVEN = range(UNIT_EACH := 3)
UNIT_REVENUE, UNIT_WEIGHTS, UNIT_GAIN = range(UNIT_PER_ALGORITHM := 3)

SIMULATED = "simulated-"
"""How the name of every publisher that we make up begins."""

LATE = "late"
FUTURE = "the timestamp is more than an hour in the future"
WRONG_CLOCK = "the timestamp is from a wrong clock"
TOO_MANY_PUBLISHERS = "the stream has reached its limit on publishers; see --publishers"
OVERFLOW = "the experiment's sums would overflow"


def unit_width(algorithms: int) -> int:
    return UNIT_EACH + UNIT_PER_ALGORITHM * algorithms


def rows_used(auctions: Any, periods: Any, ad_unit_rows: Any) -> Any:
    """From a lift record's fields, or arrays of them. The `auctions` of totals are not rows."""
    return auctions * (periods == 0) + periods + ad_unit_rows


def schema_json(name: str) -> Json:
    return json.loads(resources.files("ftbi.schemas").joinpath(f"{name}.avsc").read_text("utf-8"))


@cache
def schema(name: str) -> Schema:
    return fastavro.parse_schema(schema_json(name))


@cache
def defaults(name: str) -> Json:
    """The values of the fields that a record from an earlier release lacks."""
    fields = (field for field in schema_json(name)["fields"] if "default" in field)
    return {f["name"]: b"" if f["type"] == "bytes" else f["default"] for f in fields}


class Decision(TypedDict):
    publisher: str
    timestamp: datetime
    auction_id: str | None
    round: int
    algorithm: str
    previous: str | None
    rule: str
    interval_start: int | None
    interval_end: int | None
    interval_began: datetime | None
    evidence: int
    weight_micros: int
    provisional: bool
    forecast: Json | None
    revision: int
    segment: str | None


class Lift(TypedDict):
    publisher: str
    day: date
    first_timestamp: datetime
    last_timestamp: datetime
    auctions: int
    duplicates: int
    switches: int
    unfilled: int
    selected: str
    revenue_ftbi_micros: int
    revenue_auto_micros: int
    revenue_ftl_micros: int
    revenue_anh_micros: float
    algorithm_micros: list[int]
    difference_sizes: list[float]
    difference_squares: list[float]
    ties: list[int]
    draws: list[float]
    curve: bytes
    revenue_policy_micros: int | None
    ad_unit_rows: int
    absences: list[int]
    hours: list[int]
    algorithm_sums: list[float]
    earned_micros: int | None
    gain_sums: list[float]
    draw_tests: list[float]
    unit_sums: list[float]
    algorithms: list[str]
    timeline: list[int]
    phases: bytes
    largest: list[int]
    periods: int
    revision: int
    period_sums: list[float]
    segment: str | None


class Selection(TypedDict):
    publisher: str
    algorithm: str
    timestamp: datetime
    settled: datetime
    rounds: int
    forecast: Json | None
    valid_until: datetime | None
    algorithms: list[str]
    segment: str | None
    turnover_micros: int


class Learned(TypedDict):
    publisher: str
    expires_micros: int
    state: bytes
    segment: str | None


class Rejection(TypedDict):
    """A row that was not used. Key: source, position.

    The position is a line number, a record's number or a Kafka offset.
    """

    source: str
    position: int
    reason: str
    row: object


def selection_from_json(text: bytes) -> Selection:
    record = defaults("selection") | json.loads(text)
    times = {name: datetime.fromisoformat(record[name]) for name in ("timestamp", "settled")}
    if record["valid_until"] is not None:
        times["valid_until"] = datetime.fromisoformat(record["valid_until"])
    return Selection(**record | times)


def format_money(micros: int) -> str:
    whole, fraction = divmod(abs(micros), MILLION)
    return f"{'-' * (micros < 0)}{whole}.{fraction:06d}"


def _as_text(value: object) -> str:
    if isinstance(value, bytes):
        return base64.b64encode(value).decode()
    return value.isoformat() if isinstance(value, date) else str(value)


def to_json(record: object) -> bytes:
    """One line. Times and days are ISO 8601, and bytes are base64."""
    return json.dumps(record, default=_as_text, separators=(",", ":")).encode()
