"""An Avro schema as a flat list of fields, and where it can be, as steps for the column decoder."""

from typing import Any, NamedTuple

import fastavro
import numpy as np
from fastavro.schema import SchemaParseException, UnknownType

from ..schemas.errors import InputError
from .block import MAX_NESTING

# What a step reads. A GROUP is a nested record, whose SIZE counts the steps inside it.
LONG, BYTES, FIXED, FLOAT, GROUP = range(5)
KIND, NULL_BRANCH, SIZE, SLOT = range(4)
_READS = {
    **dict.fromkeys(("int", "long", "enum"), (LONG, 0)),
    **dict.fromkeys(("string", "bytes"), (BYTES, 0)),
    **{"float": (FLOAT, 4), "double": (FLOAT, 8), "boolean": (FLOAT, 1), "null": (FIXED, 0)},
}
_MAX_FIELDS = 10_000


class Field(NamedTuple):
    path: tuple[str, ...]
    schema: dict[str, Any]
    step: int


def _without_logical_types(schema: Any) -> Any:
    if isinstance(schema, list):
        return [_without_logical_types(branch) for branch in schema]
    if not isinstance(schema, dict):
        return schema
    return {k: _without_logical_types(v) for k, v in schema.items() if k != "logicalType"}


class Plan:
    """`steps` is None if the schema has arrays, maps, recursion, or unions other than with null."""

    def __init__(self, schema: Any) -> None:
        self.fields: dict[str, Field] = {}
        self._steps: list[list[int]] = []
        self._named: dict[str, Any] = {}
        self._simple = True
        try:
            self.bare_schema = fastavro.parse_schema(_without_logical_types(schema))
            self._walk(fastavro.parse_schema(schema, self._named), (), ())
        except (SchemaParseException, UnknownType, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"the Avro schema is not valid ({error})") from None
        except RecursionError:
            raise InputError(f"the Avro schema is nested more than {MAX_NESTING} deep") from None
        self.steps = np.array(self._steps, np.int64) if self._simple else None

    def _walk(self, schema: Any, path: tuple[str, ...], within: tuple[str, ...]) -> None:
        if len(path) > MAX_NESTING:
            raise RecursionError
        if len(self._steps) > _MAX_FIELDS:
            raise InputError(f"the Avro schema has more than {_MAX_FIELDS:,} fields")
        null_branch = -1
        if isinstance(schema, list):
            branches = [b["type"] if isinstance(b, dict) else b for b in schema]
            if len(schema) == 2 and "null" in branches:
                null_branch = branches.index("null")
                schema = schema[1 - null_branch]
            else:
                schema = {"type": "union"}
        if isinstance(schema, str):
            schema = self._named.get(schema, {"type": schema})
        kind, step = schema["type"], len(self._steps)
        if kind == "record" and schema["name"] not in within:
            self._steps.append([GROUP, null_branch, 0, -1])
            for field in schema["fields"]:
                self._walk(field["type"], (*path, field["name"]), (*within, schema["name"]))
            self._steps[step][SIZE] = len(self._steps) - step - 1
            return
        self._simple &= kind in _READS or kind == "fixed"
        reads, size = _READS.get(kind, (FIXED, schema.get("size", 0)))
        if not isinstance(size, int) or not 0 <= size < 2**31:
            raise TypeError(f"a size of {size}")
        self._steps.append([reads, null_branch, size, -1])
        self.fields[".".join(path)] = Field(path, schema, step)
