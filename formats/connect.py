"""Kafka Connect's JSON, in which a message is {"schema": …, "payload": the record}."""

import base64
from collections.abc import Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from ..schemas.errors import InputError
from ..schemas.times import EPOCH
from .files.json_values import DECODER
from .python_records import Number

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."


def _unscaled(text: str, scale: object) -> Decimal:
    """Two's complement, the greatest byte first, in base64."""
    digits = int.from_bytes(base64.b64decode(text, validate=True), signed=True)
    return Decimal(f"{digits}e{-int(str(scale))}")


def _meant(value: Any, schema: Mapping[str, Any]) -> object:
    name, is_number = schema.get("name"), bool(type(value) is Number)
    if value is None:
        return None
    if name == f"{_CONNECT}Decimal" and not is_number:
        return _unscaled(value, schema["parameters"]["scale"])
    if name == f"{_DEBEZIUM}data.VariableScaleDecimal":
        return _unscaled(value["value"], value["scale"])
    if name == f"{_CONNECT}Timestamp" and is_number:
        return EPOCH + timedelta(milliseconds=int(value))
    if name in (f"{_CONNECT}Date", f"{_DEBEZIUM}time.Date") and is_number:
        return date(1970, 1, 1) + timedelta(int(value))
    if schema.get("type") == "bytes" and not is_number:
        return base64.b64decode(value)
    if schema.get("type") == "struct":
        fields = {field["field"]: field for field in schema["fields"]}
        return {name: _meant(cell, fields.get(name, {})) for name, cell in value.items()}
    return value


def opened(message: bytes) -> object | None:
    """The record inside, or an InputError to reject it with. None if it is no such message."""
    try:
        envelope = DECODER.decode(message.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        return None
    if not isinstance(envelope, dict) or envelope.keys() != {"schema", "payload"}:
        return None
    try:
        return _meant(envelope["payload"], envelope["schema"] or {}) or InputError("no payload")
    except (ValueError, ArithmeticError, LookupError, TypeError, AttributeError, RecursionError):
        return InputError("the payload does not fit its Connect schema")
