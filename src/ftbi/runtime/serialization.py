"""A PublisherState as named parts, and those as plain, versioned bytes."""

import struct
from collections.abc import Mapping

import numpy as np

from ..engine.state import DelayBlock, Progress, PublisherState
from ..schemas.errors import InputError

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
    return parts


def from_parts(parts: Parts) -> PublisherState:
    blocks, at = [], 0
    for latest, number, size in struct.iter_unpack("<qqq", parts.get("flight blocks", b"")):
        blocks.append(DelayBlock(latest, parts["flight rows"][at : (at := at + size)], number))
    return PublisherState(
        Progress(*np.frombuffer(parts["progress"], "<i8").tolist()),
        {n.removeprefix(_POLICY): saved for n, saved in parts.items() if n.startswith(_POLICY)},
        tuple(blocks),
        parts.get("tally", b""),
        "day is reported" in parts,
    )
