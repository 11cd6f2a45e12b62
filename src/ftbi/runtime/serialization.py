"""A PublisherState as named parts, and those as plain, versioned bytes."""

import json
import struct
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from ..engine.state import (
    DayPhases,
    DelayBlock,
    Membership,
    OpenPeriods,
    Progress,
    PublisherState,
    TimelineEntry,
)
from ..schemas.errors import InputError
from ..schemas.running_sets import RunningSet

Parts = dict[str, bytes]
"""A part that is left out has its default, so a later version may add one."""

_VERSION = 2
# The first long is negative, where format 1 has a length.
_HEAD = struct.Struct("<qq")  # minus the version, the number of parts
_SIZES = struct.Struct("<qq")  # of a part's name and of its bytes
_POLICY = "policy "


def join_parts(parts: Mapping[str, bytes]) -> bytes:
    pieces = [_HEAD.pack(-_VERSION, len(parts))]
    for name, part in parts.items():
        label = name.encode()
        pieces += _SIZES.pack(len(label), len(part)), label, part
    return b"".join(pieces)


def version_of(data: bytes) -> int:
    return max(-_HEAD.unpack_from(data)[0], 1)


def split_parts(data: bytes) -> Parts:
    if (version := version_of(data)) != _VERSION:
        raise InputError(f"this state has the newer format {version}; upgrade ftbi to open it")
    parts, at = {}, _HEAD.size
    for _ in range(_HEAD.unpack_from(data)[1]):
        label, size = _SIZES.unpack_from(data, at)
        at += _SIZES.size + label + size
        parts[data[at - size - label : at - size].decode()] = data[at - size : at]
    return parts


def policy_part(name: str) -> str:
    return _POLICY + name


def _integers(values: object) -> bytes:
    return np.array(values, "<i8").tobytes()


@lru_cache(maxsize=1 << 10)
def _json(value: tuple) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


@lru_cache(maxsize=1 << 10)
def _membership(saved: bytes) -> Membership:
    names, rules, running, in_force, file_version, latest, streak = json.loads(saved)
    running, in_force, latest = map(RunningSet.from_json, (running, in_force, latest))
    rules = tuple(map(tuple, rules))
    return Membership(tuple(names), rules, running, in_force, file_version, latest, streak)


def _day_phases(parts: Parts) -> DayPhases:
    first, others, timeline = json.loads(parts["phases"])
    return DayPhases(
        tuple(first),
        tuple((tuple(names), parts[f"phase {n}"]) for n, names in enumerate(others)),
        tuple(TimelineEntry(at, version, RunningSet.from_json(s)) for at, version, s in timeline),
    )


def to_parts(state: PublisherState) -> Parts:
    parts = {policy_part(name): saved for name, saved in state.policies.items()}
    parts["progress"] = _integers(state.progress)
    if state.day_sums:
        parts["tally"] = state.day_sums
    if state.day_is_reported:
        parts["day is reported"] = b""
    if blocks := state.delay_queue:
        held = [block.rows if block.number < 0 else b"" for block in blocks]
        index = [(b.latest, b.number, len(rows)) for b, rows in zip(blocks, held, strict=True)]
        parts |= {"flight blocks": _integers(index), "flight rows": b"".join(held)}
        if any(names := tuple(block.algorithms for block in blocks)):
            parts["flight algorithms"] = _json(names)
    if state.membership:
        parts["membership"] = _json(state.membership)
    if day := state.day_phases:
        parts["phases"] = _json(day._replace(others=tuple(names for names, _ in day.others)))
        parts |= {f"phase {n}": sums for n, (_, sums) in enumerate(day.others)}
    if state.logged_shares:
        parts["logged shares"] = state.logged_shares
    if held := state.open_periods:
        parts["open periods"] = _integers((held.late_before, held.revision))
        parts["before open periods"] = join_parts(to_parts(held.before))
        parts |= {"open rows": held.rows, "superseded rows": held.superseded}
    return parts


def _open_periods(parts: Parts) -> OpenPeriods:
    before = from_parts(split_parts(parts["before open periods"]))
    numbers = np.frombuffer(parts["open periods"], "<i8").tolist()
    return OpenPeriods(before, parts["open rows"], parts["superseded rows"], *numbers)


def from_parts(parts: Parts) -> PublisherState:
    blocks, at = [], 0
    for latest, number, size in struct.iter_unpack("<qqq", parts.get("flight blocks", b"")):
        blocks.append(DelayBlock(latest, parts["flight rows"][at : (at := at + size)], number))
    for n, names in enumerate(
        json.loads(parts["flight algorithms"]) if "flight algorithms" in parts else ()
    ):
        blocks[n] = blocks[n]._replace(algorithms=tuple(names))
    return PublisherState(
        Progress(*np.frombuffer(parts["progress"], "<i8").tolist()),
        {n.removeprefix(_POLICY): saved for n, saved in parts.items() if n.startswith(_POLICY)},
        tuple(blocks),
        parts.get("tally", b""),
        "day is reported" in parts,
        _membership(parts["membership"]) if "membership" in parts else None,
        _day_phases(parts) if "phases" in parts else None,
        parts.get("logged shares", b""),
        _open_periods(parts) if "open periods" in parts else None,
    )
