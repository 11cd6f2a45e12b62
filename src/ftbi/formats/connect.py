"""Kafka Connect's JSON envelope: {"schema": …, "payload": the record}."""

import base64
from collections.abc import Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from ..schemas.errors import InputError
from ..schemas.times import EPOCH
from .files.json.scanner import DECODER
from .python_records import Number

_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."


def _decode_decimal(text: str, scale: object) -> Decimal:
    """Decodes a big-endian two's complement integer from base64, and applies the scale."""
    digits = int.from_bytes(base64.b64decode(text, validate=True), signed=True)
    return Decimal(f"{digits}e{-int(str(scale))}")


def _apply_schema(value: Any, schema: Mapping[str, Any]) -> object:
    name, is_number = schema.get("name"), bool(type(value) is Number)
    if value is None:
        return None
    if name == f"{_CONNECT}Decimal" and not is_number:
        return _decode_decimal(value, schema["parameters"]["scale"])
    if name == f"{_DEBEZIUM}data.VariableScaleDecimal":
        return _decode_decimal(value["value"], value["scale"])
    if name == f"{_CONNECT}Timestamp" and is_number:
        return EPOCH + timedelta(milliseconds=int(value))
    if name in (f"{_CONNECT}Date", f"{_DEBEZIUM}time.Date") and is_number:
        return date(1970, 1, 1) + timedelta(int(value))
    if schema.get("type") == "bytes" and not is_number:
        return base64.b64decode(value)
    if schema.get("type") == "struct":
        fields = {field["field"]: field for field in schema["fields"]}
        return {name: _apply_schema(inner, fields.get(name, {})) for name, inner in value.items()}
    return value


def unwrap(message: bytes) -> object | None:
    """Returns the payload, an InputError if it is invalid, or None if there is no envelope."""
    try:
        envelope = DECODER.decode(message.decode("utf-8-sig"))
    except (ValueError, RecursionError):
        return None
    if not isinstance(envelope, dict) or envelope.keys() != {"schema", "payload"}:
        return None
    try:
        return _apply_schema(envelope["payload"], envelope["schema"] or {}) or InputError(
            "no payload"
        )
    except (ValueError, ArithmeticError, LookupError, TypeError, AttributeError, RecursionError):
        return InputError("the payload does not fit its Connect schema")
