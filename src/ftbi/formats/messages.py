"""Kafka messages: JSON, Connect's JSON, and Avro in the single-object and Confluent framings."""

import base64
import json
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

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
        registry: Callable[[int], RegisteredSchema | None] | None = None,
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
        self, source: str, messages: Sequence[bytes], offsets: np.ndarray, options: ReadOptions
    ) -> Iterator[Block]:
        events = self._events.get(source) or self._events.setdefault(source, EventReader(options))
        if min(messages)[:1] == max(messages)[:1] == b"{":
            yield from _json_messages(source, messages, offsets, options, events)
            return
        framings = defaultdict(list)
        for index, message in enumerate(messages):
            framings[message[: _HEADER_BYTES.get(message[:1], 0)]].append(index)
        for header, rows in framings.items():
            group, registered = [messages[row] for row in rows], self._look_up(header)
            if header and not (registered and registered.kind == "JSON"):
                block = self._avro(source, header, group, offsets[rows], options)
                yield from redact_all([block]) if options.prebid else [block]
            else:
                bodies = [message[len(header) :] for message in group]
                yield from _json_messages(source, bodies, offsets[rows], options, events)

    def _look_up(self, header: bytes) -> RegisteredSchema | None:
        unknown = header not in self._plans and header not in self._fetched
        framed = header[:1] == _CONFLUENT and len(header) == _HEADER_BYTES[_CONFLUENT]
        if (
            self._registry
            and unknown
            and framed
            and (found := self._registry(int.from_bytes(header[1:])))
        ):
            self._fetched[header] = found
        return self._fetched.get(header)

    def _plan(self, header: bytes) -> DecodePlan:
        if header not in self._plans:
            if (registered := self._fetched.get(header)) is None:
                raise InputError(_UNKNOWN_SCHEMA)
            if registered.kind != "AVRO":
                raise InputError(f"the message is {registered.kind[:20]}, which ftbi does not read")
            self._plans[header] = DecodePlan(
                _inline_references(_parse_schema_json(registered.text), dict(registered.references))
            )
        return self._plans[header]

    def _avro(
        self,
        source: str,
        header: bytes,
        messages: list[bytes],
        offsets: np.ndarray,
        options: ReadOptions,
    ) -> Block:
        layout, columns, valid = None, {}, np.zeros(len(messages), bool)
        reason = "the message does not fit its Avro schema"
        try:
            plan, bodies = self._plan(header), [message[len(header) :] for message in messages]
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
