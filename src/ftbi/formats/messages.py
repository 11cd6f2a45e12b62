"""Kafka messages: JSON, Connect's JSON, and Avro in the single-object and Confluent framings."""

import base64
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import compress, repeat
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np
from fastavro.schema import (
    SchemaParseException,
    fingerprint,
    parse_schema,
    to_parsing_canonical_form,
)

from ..schemas.errors import InputError
from ..schemas.records import Rejection, schema_json
from . import connect
from .block import Block
from .files.avro.columns import decode_columns
from .files.avro.plan import DecodePlan
from .files.json.lines import json_blocks
from .layout import as_reason, find_layout
from .options import ReadOptions
from .prebid.blocks import EventReader
from .prebid.lines import is_prebid_event, may_hold_events
from .prebid.privacy import redact_all
from .python_records import records_to_blocks

_SINGLE_OBJECT, _CONFLUENT = b"\xc3\x01", b"\x00"
_HEADER_BYTES = {_SINGLE_OBJECT[:1]: 10, _CONFLUENT: 5}
SCHEMA_ID_HEADER = "__value_schema_id"
"""Confluent's clients can put the id in this header of a message, and not before its value."""
_GUID, _BAD_ID = b"\x01", b"?"
_ID_BYTES = {_CONFLUENT: 5, _GUID: 17}
_NOT_AN_ID = f"the message's {SCHEMA_ID_HEADER} header is not a schema's id"
_UNREGISTERED = (
    "the message's schema, or one that it refers to, is not known to the schema registry"
)
_UNKNOWN_GUID = "a header names the message's schema by its GUID; give --schema-registry"
_UNKNOWN_SCHEMA = "the message's Avro schema is not known; give --schema-registry or --avro-schema"


class RegisteredSchema(NamedTuple):
    """A schema from a registry, and the schemas that it references by name."""

    kind: str
    text: str
    references: dict[str, object]


def _parse_schema_json(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"the Avro schema is not JSON ({error})") from None


def _fingerprint(schema: Any) -> bytes | None:
    """Returns None for a schema that is readable but too lax to have a canonical form."""
    try:
        parsed = parse_schema(schema, _ignore_default_error=True)
        return bytes.fromhex(fingerprint(to_parsing_canonical_form(parsed), "CRC-64-AVRO"))
    except (SchemaParseException, ValueError, LookupError, TypeError):
        return None


def _inline_references(schema: Any, references: dict[str, object]) -> Any:
    """Inlines each referenced schema at its first use."""
    if isinstance(schema, list):
        return [_inline_references(branch, references) for branch in schema]
    if isinstance(schema, dict):
        typed = ("type", "fields", "items", "values")
        return {
            k: _inline_references(v, references) if k in typed else v for k, v in schema.items()
        }
    for name in references:
        if schema in (name, name.rpartition(".")[2]):
            return _inline_references(references.pop(name), references)
    return schema


def _json_messages(
    source: str,
    messages: Sequence[bytes],
    offsets: np.ndarray,
    options: ReadOptions,
    reader: EventReader,
) -> Iterator[Block]:
    joined = b"".join(messages)
    if options.prebid or may_hold_events(joined):
        events = np.array(
            [options.prebid or bool(is_prebid_event(message, options)) for message in messages]
        )
        if events.any():
            numbered = compress(zip(offsets.tolist(), messages, strict=True), events)
            yield from reader.blocks(source, numbered, flush=False)
            messages, offsets = [*compress(messages, ~events)], offsets[~events]
    if messages and b'"payload"' in joined:
        records = [b'"payload"' in message and connect.unwrap(message) for message in messages]
        wrapped = np.array([bool(record) for record in records])
        originals = (message.decode(errors="backslashreplace") for message in messages)
        payloads = compress(zip(offsets.tolist(), records, originals, strict=True), wrapped)
        yield from records_to_blocks(source, payloads, options)
        messages, offsets = [*compress(messages, ~wrapped)], offsets[~wrapped]
    if messages:
        yield from json_blocks(source, [*map(bytes.strip, messages)], offsets, options, False)


def _framing(message: bytes, header: bytes | None) -> tuple[bytes, int]:
    """Its schema's id, and the length of its prefix. JSON needs no schema, even with a header."""
    if header is None or (message[:1] == b"{" and message.rstrip()[-1:] == b"}"):
        return message[: (size := _HEADER_BYTES.get(message[:1], 0))], size
    return header if len(header) == _ID_BYTES.get(header[:1]) else _BAD_ID, 0


def _registry_id(schema_id: bytes) -> int | UUID | None:
    if len(schema_id) != _ID_BYTES.get(schema_id[:1]):
        return None
    return UUID(bytes=schema_id[1:]) if schema_id[:1] == _GUID else int.from_bytes(schema_id[1:])


def _as_base64(message: bytes) -> dict[str, str]:
    return {"base64": base64.b64encode(message).decode()}


class MessageReader:
    """`schemas` are .avsc texts, each with its Confluent registry id or None.

    A Confluent message carries only an id, and two schemas can fit the same bytes. So it is decoded
    only with the schema given or registered for that id, never with a guess.
    """

    def __init__(
        self,
        schemas: Sequence[tuple[int | None, str]] = (),
        registry: Callable[[int | UUID], RegisteredSchema | None] | None = None,
    ) -> None:
        self._plans: dict[bytes, DecodePlan] = {}
        self._events: dict[str, EventReader] = {}
        self._registry, self._fetched = registry, dict[bytes, RegisteredSchema]()
        for registry_id, text in [(None, json.dumps(schema_json("auction"))), *schemas]:
            plan = DecodePlan(schema := _parse_schema_json(text))
            if schema_fingerprint := _fingerprint(schema):
                self._plans[_SINGLE_OBJECT + schema_fingerprint] = plan
            elif registry_id is None:
                raise InputError("the Avro schema has no fingerprint; give it as ID=FILE")
            if registry_id is not None:
                self._plans[_CONFLUENT + registry_id.to_bytes(4)] = plan

    def blocks(
        self,
        source: str,
        messages: Sequence[bytes],
        offsets: np.ndarray,
        options: ReadOptions,
        headers: Sequence[bytes | None] = (),
    ) -> Iterator[Block]:
        """`headers` has each message's SCHEMA_ID_HEADER, or is empty if none has one."""
        events = self._events.get(source) or self._events.setdefault(source, EventReader(options))
        has_headers = headers.count(None) < len(headers)
        if not has_headers and min(messages)[:1] == max(messages)[:1] == b"{":
            yield from _json_messages(source, messages, offsets, options, events)
            return
        framings = defaultdict(list)
        for index, framing in enumerate(map(_framing, messages, headers or repeat(None))):
            framings[framing].append(index)
        for (schema_id, prefix_bytes), rows in framings.items():
            group, registered = [messages[row] for row in rows], self._look_up(schema_id)
            bodies = [message[prefix_bytes:] for message in group]
            if schema_id and not (registered and registered.kind == "JSON"):
                block = self._avro(source, schema_id, group, bodies, offsets[rows], options)
                yield from redact_all([block]) if options.prebid else [block]
            else:
                yield from _json_messages(source, bodies, offsets[rows], options, events)

    def _look_up(self, schema_id: bytes) -> RegisteredSchema | None:
        if self._registry and schema_id not in self._plans and schema_id not in self._fetched:
            number = _registry_id(schema_id)
            if number is not None and (found := self._registry(number)):
                self._fetched[schema_id] = found
        return self._fetched.get(schema_id)

    def _why_unknown(self, schema_id: bytes) -> str:
        if schema_id == _BAD_ID:
            return _NOT_AN_ID
        if self._registry and schema_id[:1] in _ID_BYTES:
            return _UNREGISTERED
        return _UNKNOWN_GUID if schema_id[:1] == _GUID else _UNKNOWN_SCHEMA

    def _plan(self, schema_id: bytes) -> DecodePlan:
        if schema_id not in self._plans:
            if (registered := self._fetched.get(schema_id)) is None:
                raise InputError(self._why_unknown(schema_id))
            if registered.kind != "AVRO":
                raise InputError(f"the message is {registered.kind[:20]}, which ftbi does not read")
            self._plans[schema_id] = DecodePlan(
                _inline_references(_parse_schema_json(registered.text), dict(registered.references))
            )
        return self._plans[schema_id]

    def _avro(
        self,
        source: str,
        schema_id: bytes,
        messages: list[bytes],
        bodies: list[bytes],
        offsets: np.ndarray,
        options: ReadOptions,
    ) -> Block:
        layout, columns, valid = None, {}, np.zeros(len(messages), bool)
        reason = "the message does not fit its Avro schema"
        try:
            plan = self._plan(schema_id)
            layout = find_layout(tuple(plan.fields), options)
            columns, valid = decode_columns(
                plan, layout.columns, bodies, np.ones(len(bodies), np.int64)
            )
        except InputError as error:
            reason = as_reason(error)
        rejected = [
            Rejection(
                source=source, position=int(offsets[i]), reason=reason, row=_as_base64(messages[i])
            )
            for i in np.flatnonzero(~valid)
        ]
        return Block(source, layout, columns, offsets[valid], rejected=rejected)
