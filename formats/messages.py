"""Kafka messages: JSON, and Avro in the single-object and Confluent framings."""

import base64
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from fastavro.schema import fingerprint, to_parsing_canonical_form

from ..schemas.errors import InputError
from ..schemas.records import Rejection, schema_json
from .avro_columns import decode_columns
from .avro_plan import Plan
from .block import Block
from .json_text import json_blocks
from .layout import as_reason, find_layout
from .options import ReadOptions

_SINGLE_OBJECT, _CONFLUENT = b"\xc3\x01", b"\x00"
_HEAD_BYTES = {_SINGLE_OBJECT[:1]: 10, _CONFLUENT: 5}
_UNKNOWN = "the message's Avro schema is not known; give it with --avro-schema"


def _shown(message: bytes) -> dict[str, str]:
    return {"base64": base64.b64encode(message).decode()}


class MessageReader:
    """`schemas` are .avsc texts, each with its id in a Confluent registry or None.

    A Confluent message names only an id, and two schemas can fit the same bytes: so it is read by
    the schema given for that id, and never by a guess.
    """

    def __init__(self, schemas: Sequence[tuple[int | None, str]] = ()) -> None:
        self._plans: dict[bytes, Plan] = {}
        for registry_id, text in [(None, json.dumps(schema_json("auction"))), *schemas]:
            try:
                schema = json.loads(text)
            except ValueError as error:
                raise InputError(f"the Avro schema is not JSON ({error})") from None
            plan = Plan(schema)
            mark = fingerprint(to_parsing_canonical_form(schema), "CRC-64-AVRO")
            self._plans[_SINGLE_OBJECT + bytes.fromhex(mark)] = plan
            if registry_id is not None:
                self._plans[_CONFLUENT + registry_id.to_bytes(4)] = plan

    def blocks(
        self, source: str, messages: Sequence[bytes], offsets: np.ndarray, options: ReadOptions
    ) -> Iterator[Block]:
        if min(messages)[:1] == max(messages)[:1] == b"{":
            yield from json_blocks(source, [*map(bytes.strip, messages)], offsets, options, False)
            return
        framings = defaultdict(list)
        for index, message in enumerate(messages):
            framings[message[: _HEAD_BYTES.get(message[:1], 0)]].append(index)
        for head, rows in framings.items():
            some = [messages[row] for row in rows]
            if head:
                yield self._avro(source, head, some, offsets[rows], options)
            else:
                yield from json_blocks(source, some, offsets[rows], options, False)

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
            if head not in self._plans:
                raise InputError(_UNKNOWN)
            plan, bodies = self._plans[head], [message[len(head) :] for message in messages]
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
