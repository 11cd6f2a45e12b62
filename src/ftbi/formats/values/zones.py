"""Parses the time zone suffix of a timestamp."""

import re
from datetime import datetime, timedelta
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from ...schemas.settings import MICROSECOND
from ...schemas.times import MINUTE

_UTC = ("z", "ut", "utc", "gmt", "zulu", "coordinated universal time")
_OFFSET = r"(?:utc|gmt|ut)? ?([-+−])(\d\d?)(?::?([0-5]\d)(?::00)?)?"
_PARTS = re.compile(rf"(?:{_OFFSET}(?![\d:])|(z|utc|gmt)\b)? *(?:\[!?(.+)\]|\((.+)\)|(.+))?")


class Zone(NamedTuple):
    offset: int | None = None
    name: str | None = None
    """An IANA name. If there is also an offset, they must agree."""
    abbreviation: str | None = None


@cache
def _iana_names() -> dict[str, str]:
    """Excludes names such as EST and CET, which people also write during daylight saving time."""
    names = available_timezones() - {"localtime", "Factory"}
    return {name.lower(): name for name in names if len(name) > 4}


@lru_cache(maxsize=1024)
def parse_zone(text: str) -> Zone | None:
    """`text` is in lower case. Returns None if it is not a valid zone."""
    if not (match := _PARTS.fullmatch(text.strip())):
        return None
    sign, hours, minutes, utc, *labels = match.groups()
    label, offset = next(filter(None, labels), None), 0 if utc else None
    if sign:
        offset = (int(hours) * 60 + int(minutes or 0)) * MINUTE * (1 if sign == "+" else -1)
        if int(hours) >= 24:
            return None
    if label is None:
        return Zone(offset)
    if label in _UTC or re.fullmatch(_OFFSET, label):
        inner = Zone(0) if label in _UTC else parse_zone(label)
        return inner if inner and offset in (None, inner.offset) else None
    if name := _iana_names().get(
        label
    ):  # Z[Asia/Tokyo] is an instant in UTC, to be shown in Tokyo.
        return Zone(0) if utc == "z" else Zone(offset, name)
    if sign and re.fullmatch(r"[^\d/]+" if labels[1] else "[a-z]{3,5}", label):
        return Zone(offset)  # As in +0100 CET, and GMT+0100 (Central European Standard Time).
    plausible = offset is None and re.fullmatch("[a-z]{2,3}t|msk|wi[bt]a?", label)
    return Zone(abbreviation=label) if plausible else None


def _both_folds(wall: np.ndarray, name: str) -> tuple[list[tuple[datetime, ...]], np.ndarray]:
    """Returns each distinct minute with fold 0 and fold 1, and each row's index into them."""
    minutes, index = np.unique(wall // MINUTE, return_inverse=True)
    epoch = datetime(1970, 1, 1, tzinfo=ZoneInfo(name))
    moments = (epoch + timedelta(minutes=minute) for minute in minutes.tolist())
    return [(moment, moment.replace(fold=1)) for moment in moments], index


def resolve_offsets(zone: Zone, wall: np.ndarray, timezone: str) -> tuple[np.ndarray, ...]:
    """Returns each wall-clock time's offset, whether the zone fits it, and if it is ambiguous.

    In a repeated or skipped hour, the offset from before the transition is used unless the zone
    specifies one. An abbreviation is accepted only if `timezone` uses it, because CST and IST each
    name several zones.
    """
    folds, index = _both_folds(wall, zone.name or timezone)
    offsets = np.array([[(m.utcoffset() or timedelta()) // MICROSECOND for m in p] for p in folds])
    fits = np.ones(offsets.shape, bool) if zone.offset is None else offsets == zone.offset
    if zone.abbreviation:
        fits = np.array([[str(m.tzname()).lower() == zone.abbreviation for m in p] for p in folds])
    chosen = np.where(fits[:, 0], offsets[:, 0], offsets[:, 1])
    ambiguous = fits.all(axis=1) & (offsets[:, 0] != offsets[:, 1])
    return chosen[index], (fits[:, 0] | fits[:, 1])[index], ambiguous[index]
