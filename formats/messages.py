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
from .analytics.blocks import EventReader
from .analytics.lines import is_prebids, may_hold_events
from .analytics.privacy import withholding
from .block import Block
from .files.avro_columns import decode_columns
from .files.avro_plan import Plan
from .files.json_text import json_blocks
from .layout import as_reason, find_layout
from .options import ReadOptions
from .python_records import records_to_blocks

_SINGLE_OBJECT, _CONFLUENT = b"\xc3\x01", b"\x00"
_HEAD_BYTES = {_SINGLE_OBJECT[:1]: 10, _CONFLUENT: 5}
_UNKNOWN = "the message's Avro schema is not known; give --schema-registry or --avro-schema"


class Registered(NamedTuple):
    """A schema in a registry, and those that it refers to by name."""

    kind: str
    text: str
    references: dict[str, object]


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError as error:
        raise InputError(f"the Avro schema is not JSON ({error})") from None


def _fingerprint(schema: Any) -> bytes | None:
    """None for a schema that we can read, but that is too loose to have a canonical form."""
    try:
        parsed = parse_schema(schema, _ignore_default_error=True)
        return bytes.fromhex(fingerprint(to_parsing_canonical_form(parsed), "CRC-64-AVRO"))
    except (SchemaParseException, ValueError, LookupError, TypeError):
        return None


def _inlined(schema: Any, references: dict[str, object]) -> Any:
    """Each name that is defined elsewhere is defined where it is first used."""
    if isinstance(schema, list):
        return [_inlined(branch, references) for branch in schema]
    if isinstance(schema, dict):
        typed = ("type", "fields", "items", "values")
        return {k: _inlined(v, references) if k in typed else v for k, v in schema.items()}
    for name in references:
        if schema in (name, name.rpartition(".")[2]):
            return _inlined(references.pop(name), references)
    return schema


def _json_messages(
    source: str, messages: Sequence[bytes], offsets: np.ndarray, options: ReadOptions
) -> Iterator[Block]:
    joined = b"".join(messages)
    if options.prebid or may_hold_events(joined):
        events = np.array([options.prebid or bool(is_prebids(message)) for message in messages])
        if events.any():
            numbered = compress(zip(offsets.tolist(), messages, strict=True), events)
            yield from EventReader(options).blocks(source, numbered)
            messages, offsets = [*compress(messages, ~events)], offsets[~events]
    if messages and b'"payload"' in joined:
        records = [b'"payload"' in message and connect.opened(message) for message in messages]
        wrapped = np.array([bool(record) for record in records])
        shown = (message.decode(errors="backslashreplace") for message in messages)
        inside = compress(zip(offsets.tolist(), records, shown, strict=True), wrapped)
        yield from records_to_blocks(source, inside, options)
        messages, offsets = [*compress(messages, ~wrapped)], offsets[~wrapped]
    if messages:
        yield from json_blocks(source, [*map(bytes.strip, messages)], offsets, options, False)


def _shown(message: bytes) -> dict[str, str]:
    return {"base64": base64.b64encode(message).decode()}


class MessageReader:
    """`schemas` are .avsc texts, each with its id in a Confluent registry or None.

    A Confluent message names only an id, and two schemas can fit the same bytes: so it is read by
    the schema given or registered for that id, and never by a guess.
    """

    def __init__(
        self,
        schemas: Sequence[tuple[int | None, str]] = (),
        registry: Callable[[int], Registered | None] | None = None,
    ) -> None:
        self._plans: dict[bytes, Plan] = {}
        self._registry, self._asked = registry, dict[bytes, Registered]()
        for registry_id, text in [(None, json.dumps(schema_json("auction"))), *schemas]:
            plan = Plan(schema := _parsed(text))
            if mark := _fingerprint(schema):
                self._plans[_SINGLE_OBJECT + mark] = plan
            elif registry_id is None:
                raise InputError("the Avro schema has no fingerprint; give it as ID=FILE")
            if registry_id is not None:
                self._plans[_CONFLUENT + registry_id.to_bytes(4)] = plan

    def blocks(
        self, source: str, messages: Sequence[bytes], offsets: np.ndarray, options: ReadOptions
    ) -> Iterator[Block]:
        if min(messages)[:1] == max(messages)[:1] == b"{":
            yield from _json_messages(source, messages, offsets, options)
            return
        framings = defaultdict(list)
        for index, message in enumerate(messages):
            framings[message[: _HEAD_BYTES.get(message[:1], 0)]].append(index)
        for head, rows in framings.items():
            some, registered = [messages[row] for row in rows], self._look_up(head)
            if head and not (registered and registered.kind == "JSON"):
                block = self._avro(source, head, some, offsets[rows], options)
                yield from withholding([block]) if options.prebid else [block]
            else:
                bodies = [message[len(head) :] for message in some]
                yield from _json_messages(source, bodies, offsets[rows], options)

    def _look_up(self, head: bytes) -> Registered | None:
        unknown = head not in self._plans and head not in self._asked
        framed = head[:1] == _CONFLUENT and len(head) == _HEAD_BYTES[_CONFLUENT]
        if (
            self._registry
            and unknown
            and framed
            and (found := self._registry(int.from_bytes(head[1:])))
        ):
            self._asked[head] = found
        return self._asked.get(head)

    def _plan(self, head: bytes) -> Plan:
        if head not in self._plans:
            if (registered := self._asked.get(head)) is None:
                raise InputError(_UNKNOWN)
            if registered.kind != "AVRO":
                raise InputError(f"the message is {registered.kind[:20]}, which ftbi does not read")
            self._plans[head] = Plan(
                _inlined(_parsed(registered.text), dict(registered.references))
            )
        return self._plans[head]

    def _avro(
        self,
        source: str,
        head: bytes,
        messages: list[bytes],
        offsets: np.ndarray,
        options: ReadOptions,
    ) -> Block:
        layout, columns, sound = None, {}, np.zeros(len(messages), bool)
        reason = "the message does not fit its Avro schema"
        try:
            plan, bodies = self._plan(head), [message[len(head) :] for message in messages]
            layout = find_layout(tuple(plan.fields), options)
            columns, sound = decode_columns(
                plan, layout.columns, bodies, np.ones(len(bodies), np.int64)
            )
        except InputError as error:
            reason = as_reason(error)
        rejected = [
            Rejection(
                source=source, position=int(offsets[i]), reason=reason, row=_shown(messages[i])
            )
            for i in np.flatnonzero(~sound)
        ]
        return Block(source, layout, columns, offsets[sound], rejected=rejected)
