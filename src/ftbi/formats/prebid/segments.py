"""Finds an auction's segment in the OpenRTB request that Prebid logged; see docs/segments.md."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import starmap
from urllib.parse import unquote

import msgspec

from ...schemas.segments import segment_values
from ..values.names import MAX_NAME_BYTES, TOO_LONG

_decode_object = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode
_decode_value = msgspec.json.Decoder(str | int | float | bool | list[str | int] | None).decode
_FLOORS_ADDRESS = re.compile(r"[^?#]*?/floors/[^/?#]+/([^?#]*)\.json(?:[?#]|$)")
_MAX_ADDRESS, _MAX_USER_AGENT = 8000, 500


class _Fields:
    """A JSON object, of which only the parts that are asked for are decoded."""

    def __init__(self, text: msgspec.Raw) -> None:
        self._text, self._objects = text, dict[str, dict[str, msgspec.Raw]]()

    def _raw(self, path: str) -> msgspec.Raw:
        if not path:
            return self._text
        parent, _, name = path.rpartition(".")
        if parent not in self._objects:
            self._objects[parent] = _decode_object(self._raw(parent))
        return self._objects[parent][name]

    def get(self, path: str) -> str | None:
        """None unless it is null, a plain value or a list of those, as first-party data may be."""
        with suppress(KeyError, ValueError, RecursionError):
            if (value := _decode_value(self._raw(path))) is None:
                return ""
            text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
            text = text.lower() if isinstance(value, bool) else text
            return TOO_LONG if len(text) > MAX_NAME_BYTES else text
        return None


@lru_cache(maxsize=1 << 12)
def _device_type(user_agent: str) -> str:
    """As Prebid Server's floors module tells them apart."""
    agent = user_agent.lower()
    if "phone" in agent or ("android" in agent and "mobile" in agent):
        return "phone"
    is_tablet = any(word in agent for word in ("tablet", "ipad", "android"))
    return "tablet" if is_tablet or ("windows nt" in agent and "touch" in agent) else "desktop"


def _standard_value(request: _Fields, column: str) -> str | None:
    if column.lower() == "country":
        return request.get("device.geo.country")
    if column.lower() in ("device", "devicetype"):
        return (agent := request.get("device.ua")) and _device_type(agent[:_MAX_USER_AGENT])
    return request.get(column)


@lru_cache(maxsize=1 << 12)
def segment_in(address: str | None) -> tuple[str, ...] | None:
    """The values in /floors/<publisher>/<segment>.json."""
    found = address and len(address) <= _MAX_ADDRESS and _FLOORS_ADDRESS.match(address)
    return tuple(segment_values(unquote(found[1]))) if found else None


def logged_segment(
    request: msgspec.Raw, columns: Sequence[str], in_address: tuple[str, ...] | None
) -> tuple[str, ...]:
    """A value for each column: from first-party data, the floors address or the request itself."""
    fields = _Fields(request)

    def value(place: int, column: str) -> str:
        # An empty value stands, as the page has fetched the file for an empty value.
        for owner in ("site", "app"):
            if (own := fields.get(f"{owner}.ext.data.{column}")) is not None:
                return own
        if in_address and len(in_address) == len(columns):
            return in_address[place]
        return _standard_value(fields, column) or ""

    return tuple(starmap(value, enumerate(columns)))
