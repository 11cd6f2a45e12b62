"""The kinds of value that options take."""

import argparse
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, timedelta
from typing import TypeVar

from ftbi.schemas.errors import InputError
from ftbi.schemas.names import normalize_name
from ftbi.schemas.segments import normalize_segment

Value = TypeVar("Value")

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def duration(text: str) -> timedelta:
    if text == "0":
        return timedelta(0)
    if not (match := re.fullmatch(r"(\d{1,8}(?:\.\d+)?) ?(ms|s|m|min|h|d)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a duration such as 500ms, 60s, 5m or 1h")
    if (seconds := float(match[1]) * _SECONDS[match[2]]) > 3650 * 86400:
        raise argparse.ArgumentTypeError(f"{text} is longer than ten years")
    return timedelta(seconds=seconds)


def folder(text: str) -> str:
    """An unset shell variable must not pass for no option, nor for the current folder."""
    if not text:
        raise argparse.ArgumentTypeError("it is empty; name a folder")
    return text


def file(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("it is empty; name a file")
    return text


def amount(text: str) -> float:
    if not re.fullmatch(r"\d{1,9}(\.\d{1,12})?|\.\d{1,12}", text) or not float(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0, such as 50 or 1.08")
    return float(text)


def day(text: str) -> date:
    with suppress(ValueError):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
            return date.fromisoformat(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a day such as 2026-01-05")


def share(text: str) -> float:
    if re.fullmatch(r"(\d+\.?\d*|\.\d+)%?", text):
        value = float(text.rstrip("%")) / (100 if text.endswith("%") else 1)
        if value <= 1:
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 5% or 0.05")


def holdout(text: str) -> float:
    with suppress(argparse.ArgumentTypeError):
        if (value := share(text)) < 1:
            return value
    raise argparse.ArgumentTypeError(f"{text!r} is not a share below 100%, such as 10% or 0.1")


def keep(text: str) -> timedelta:
    """0 is refused, since it could be meant as no limit and would delete the most."""
    if (period := duration(text)) < timedelta(seconds=1):
        raise argparse.ArgumentTypeError(
            f"{text} keeps nothing; give a period such as 30d, or leave it out to keep everything"
        )
    return period


def count(text: str) -> int:
    if not re.fullmatch(r"\d{1,12}", text) or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def seed(text: str) -> int:
    if not re.fullmatch(r"\d{1,12}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _decoded(text: str) -> str:
    """Under an ASCII locale Python leaves other bytes undecoded, and they would match no name."""
    try:
        return text.encode(errors="surrogateescape").decode()
    except UnicodeError:
        raise argparse.ArgumentTypeError(f"{text!a} is not valid UTF-8") from None


def name(text: str) -> str:
    return normalize_name(_decoded(text))


def segment(text: str) -> str:
    return normalize_segment(_decoded(text))


def names(text: str) -> tuple[str, ...]:
    return tuple(part.strip() for part in _decoded(text).split(","))


def one_of(choices: Sequence[str]) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text not in choices:
            raise argparse.ArgumentTypeError(f"{text!r} is not one of {', '.join(choices)}")
        return text

    return parse


def list_of(parse: Callable[[str], Value]) -> Callable[[str], tuple[Value, ...]]:
    return lambda text: tuple(map(parse, names(text)))


def publisher(text: str) -> str:
    if not (normalized := name(text)) or not normalized.isprintable():
        raise argparse.ArgumentTypeError(f"{text!r} is not a publisher's name")
    return normalized


def algorithm(text: str) -> str:
    if not (normalized := name(text)) or not normalized.isprintable():
        raise argparse.ArgumentTypeError(f"{text!r} is not a name")
    return normalized


def shares(text: str) -> tuple[float, ...]:
    return tuple(map(share, names(text)))


def _assignment(text: str, form: str) -> tuple[str, str]:
    left, _, right = _decoded(text).partition("=")
    if not left.strip() or not right.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not {form}")
    return left, right


def column(text: str) -> tuple[str, str]:
    return _assignment(text, "OURS=YOURS, as in publisher=domain")


def alias(text: str) -> tuple[str, str]:
    algorithm, pattern = _assignment(text, "NAME=PATTERN, as in ml=ml@*")
    return name(algorithm), name(pattern)


def rate(text: str) -> tuple[str, float]:
    code, value = _assignment(text, "CODE=RATE, as in EUR=1.08")
    return code.strip(), amount(value.strip())


def address(text: str) -> tuple[str, int]:
    """With no host, it is loopback."""
    host, _, port = text.rpartition(":")
    if not re.fullmatch(r"\d{1,5}", port) or int(port) > 65535:
        raise argparse.ArgumentTypeError(f"{text!r} is not HOST:PORT, as in 127.0.0.1:9100")
    return host.strip("[]") or "127.0.0.1", int(port)


def moment(option: str, text: str, timezone: str) -> int:
    """Any time that a log may have, in microseconds."""
    import pyarrow as pa

    from ftbi.formats.values.timestamps import PROBLEMS, parse_times

    (at,), (problem,), _ = parse_times(pa.array([text.strip()]), None, timezone, lambda: None)
    if problem:
        fault = PROBLEMS[problem].partition(";")[0]
        raise InputError(f"{option} {text!r} {fault}; write it as 2026-01-05T14:30:00")
    return int(at)
