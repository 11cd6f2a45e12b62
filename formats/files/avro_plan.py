"""An Avro schema as a flat list of fields, and as steps for the column decoder.

Only what decides the bytes is looked at. Like Java's reader of files, this lets bad names, bad
defaults and unknown logical types pass.
"""

from typing import Any, NamedTuple

import numpy as np

from ...schemas.errors import InputError
from ...schemas.records import Json
from ..block import MAX_NESTING

LONG, BYTES, FIXED, FLOAT, UNION, JUMP, ITEMS, NEXT_ITEM, CALL, RETURN = range(10)
"""What a step does. A UNION is followed by a JUMP to each of its branches."""
KIND, SIZE, SLOT = range(3)
"""SIZE is a count of bytes or of branches, or the step to go to."""
_READS = {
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


def _resolved(schema: Any, namespace: str, named: dict[str, Json]) -> Json:
    """The schema with each type as an object, and each name replaced by what it names."""
    if isinstance(schema, list):
        return {"type": "union", "branches": [_resolved(b, namespace, named) for b in schema]}
    schema = {"type": schema} if isinstance(schema, str) else dict(schema)
    kind = schema["type"]
    if not isinstance(kind, str):
        inner = _resolved(kind, namespace, named)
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
                (str(f["name"]), _resolved(f["type"], space, named)) for f in fields
            ]
        elif kind == "enum":
            schema["symbols"] = [
                ascii(s) if not str(s).isprintable() else str(s) for s in schema["symbols"]
            ]
        elif type(schema["size"]) is not int or not 0 <= schema["size"] < 2**31:
            raise TypeError("a fixed type's size is not a count of bytes")
    elif kind in ("array", "map"):
        schema["items"] = _resolved(
            schema["items" if kind == "array" else "values"], namespace, named
        )
    elif kind not in _READS:
        return named.get(kind if "." in kind else f"{namespace}.{kind}") or named[f".{kind}"]
    return schema


class Plan:
    """`fields` has those with one value a record. Arrays and maps are stepped over."""

    def __init__(self, schema: Any) -> None:
        self.fields: dict[str, list[Branch]] = {}
        self._steps: list[list[int]] = []
        self._routines: dict[int, int] = {}
        try:
            self._add(_resolved(schema, "", {}), "", ())
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            what = "it lacks " * isinstance(error, KeyError) + str(error)[:200]
            raise InputError(f"the Avro schema is not valid ({what})") from None
        except RecursionError:
            raise InputError("the Avro schema is nested too deeply") from None
        self.steps = np.array(self._steps, np.int64).reshape(-1, 3)

    def _step(self, kind: int, size: int = 0) -> int:
        if len(self._steps) >= _MAX_STEPS:
            raise ValueError("it has too many fields")
        self._steps.append([kind, size, -1])
        return len(self._steps) - 1

    def _land(self, step: int) -> None:
        self._steps[step][SIZE] = len(self._steps)

    def _add(self, schema: Json, path: str | None, within: tuple[int, ...]) -> None:
        """With no path, nothing in the value is a column."""
        kind = schema["type"]
        if kind == "record":
            if path is None or id(schema) in within or len(within) >= MAX_NESTING:
                self._call(schema)
                return
            for name, inner in schema["fields"]:
                dotted = f"{path}.{name}" if path else name
                self._add(inner, dotted[:_MAX_PATH], (*within, id(schema)))
            if not schema["fields"]:
                self._step(FIXED)  # So that the limit on steps bounds any schema's work.
        elif kind == "union":
            self._step(UNION, len(schema["branches"]))
            jumps, exits = [self._step(JUMP) for _ in schema["branches"]], []
            for jump, branch in zip(jumps, schema["branches"], strict=True):
                if branch["type"] == "null":
                    exits.append(jump)
                    continue
                self._land(jump)
                self._add(branch, path, within)
                exits.append(self._step(JUMP))
            for step in exits:
                self._land(step)
        elif kind in ("array", "map"):
            start = self._step(ITEMS)
            if kind == "map":
                self._step(BYTES)
            self._add(schema["items"], None, within)
            self._step(NEXT_ITEM, start)
            self._land(start)
        else:
            step = self._step(*_READS.get(kind) or (FIXED, schema["size"]))
            if path is not None:
                self.fields.setdefault(path, []).append(Branch(schema, step))

    def _call(self, record: Json) -> None:
        """A record may hold itself, so its steps are written once."""
        if id(record) not in self._routines:
            over = self._step(JUMP)
            self._routines[id(record)] = len(self._steps)
            for _, inner in record["fields"]:
                self._add(inner, None, ())
            self._step(RETURN)
            self._land(over)
        self._step(CALL, self._routines[id(record)])
