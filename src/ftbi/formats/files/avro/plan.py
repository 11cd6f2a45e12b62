"""Compiles an Avro schema into a flat list of fields and a program for the column decoder.

Only what affects the encoding is examined. Like Java's file reader, this tolerates invalid names,
invalid defaults and unknown logical types.
"""

from typing import Any, NamedTuple

import numpy as np

from ....schemas.errors import InputError
from ....schemas.records import Json
from ...block import MAX_NESTING

LONG, BYTES, FIXED, FLOAT, UNION, JUMP, ITEMS, NEXT_ITEM, CALL, RETURN = range(10)
"""Opcodes. A UNION is followed by a JUMP to each of its branches."""
KIND, SIZE, SLOT = range(3)
"""A step's fields. SIZE is a number of bytes or of branches, or a jump target."""
_PRIMITIVES = {
    **dict.fromkeys(("int", "long", "enum"), (LONG, 0)),
    **dict.fromkeys(("string", "bytes"), (BYTES, 0)),
    **{"float": (FLOAT, 4), "double": (FLOAT, 8), "boolean": (FLOAT, 1), "null": (FIXED, 0)},
}
_MAX_STEPS = 50_000
_MAX_PATH = 1000


class Branch(NamedTuple):
    """One of the types that a field may have."""

    schema: Json
    step: int


def _resolve(schema: Any, namespace: str, named: dict[str, Json]) -> Json:
    """Returns the schema with every type as an object, and every named reference resolved."""
    if isinstance(schema, list):
        return {"type": "union", "branches": [_resolve(b, namespace, named) for b in schema]}
    schema = {"type": schema} if isinstance(schema, str) else dict(schema)
    kind = schema["type"]
    if not isinstance(kind, str):
        inner = _resolve(kind, namespace, named)
        return inner if "name" in inner else schema | inner
    if kind in ("record", "error", "enum", "fixed"):
        space, dot, name = schema["name"].rpartition(".")
        if not dot:
            space = namespace if schema.get("namespace") is None else schema["namespace"]
        named[f"{space}.{name}"] = schema
        named.setdefault(f".{name}", schema)
        if kind in ("record", "error"):
            schema["type"], fields, schema["fields"] = "record", schema["fields"], []
            schema["fields"] += [
                (str(f["name"]), _resolve(f["type"], space, named)) for f in fields
            ]
        elif kind == "enum":
            schema["symbols"] = [
                ascii(s) if not str(s).isprintable() else str(s) for s in schema["symbols"]
            ]
        elif type(schema["size"]) is not int or not 0 <= schema["size"] < 2**31:
            raise TypeError("a fixed type's size is not a count of bytes")
    elif kind in ("array", "map"):
        schema["items"] = _resolve(
            schema["items" if kind == "array" else "values"], namespace, named
        )
    elif kind not in _PRIMITIVES:
        return named.get(kind if "." in kind else f"{namespace}.{kind}") or named[f".{kind}"]
    return schema


class DecodePlan:
    """`fields` has the fields with one value per record. Arrays and maps are skipped."""

    def __init__(self, schema: Any) -> None:
        self.fields: dict[str, list[Branch]] = {}
        self._steps: list[list[int]] = []
        self._routines: dict[int, int] = {}
        try:
            self._compile(_resolve(schema, "", {}), "", ())
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            what = "it lacks " * isinstance(error, KeyError) + str(error)[:200]
            raise InputError(f"the Avro schema is not valid ({what})") from None
        except RecursionError:
            raise InputError("the Avro schema is nested too deeply") from None
        self.steps = np.array(self._steps, np.int64).reshape(-1, 3)

    def _emit(self, kind: int, size: int = 0) -> int:
        if len(self._steps) >= _MAX_STEPS:
            raise ValueError("it has too many fields")
        self._steps.append([kind, size, -1])
        return len(self._steps) - 1

    def _patch_jump(self, step: int) -> None:
        self._steps[step][SIZE] = len(self._steps)

    def _compile(self, schema: Json, path: str | None, ancestors: tuple[int, ...]) -> None:
        """If `path` is None, the value is skipped and yields no column."""
        kind = schema["type"]
        if kind == "record":
            if path is None or id(schema) in ancestors or len(ancestors) >= MAX_NESTING:
                self._emit_call(schema)
                return
            for name, inner in schema["fields"]:
                dotted = f"{path}.{name}" if path else name
                self._compile(inner, dotted[:_MAX_PATH], (*ancestors, id(schema)))
            if not schema["fields"]:
                # Counts towards the step limit, which bounds the work for any schema.
                self._emit(FIXED)
        elif kind == "union":
            self._emit(UNION, len(schema["branches"]))
            jumps, exits = [self._emit(JUMP) for _ in schema["branches"]], []
            for jump, branch in zip(jumps, schema["branches"], strict=True):
                if branch["type"] == "null":
                    exits.append(jump)
                    continue
                self._patch_jump(jump)
                self._compile(branch, path, ancestors)
                exits.append(self._emit(JUMP))
            for step in exits:
                self._patch_jump(step)
        elif kind in ("array", "map"):
            start = self._emit(ITEMS)
            if kind == "map":
                self._emit(BYTES)
            self._compile(schema["items"], None, ancestors)
            self._emit(NEXT_ITEM, start)
            self._patch_jump(start)
        else:
            step = self._emit(*_PRIMITIVES.get(kind) or (FIXED, schema["size"]))
            if path is not None:
                self.fields.setdefault(path, []).append(Branch(schema, step))

    def _emit_call(self, record: Json) -> None:
        """A record may be recursive, so its steps are emitted once, as a subroutine."""
        if id(record) not in self._routines:
            skip = self._emit(JUMP)
            self._routines[id(record)] = len(self._steps)
            for _, inner in record["fields"]:
                self._compile(inner, None, ())
            self._emit(RETURN)
            self._patch_jump(skip)
        self._emit(CALL, self._routines[id(record)])
