"""Parses amounts in any notation into integer millionths, rounded half to even."""

import math
from decimal import ROUND_HALF_EVEN, Context, Decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...kernels.jit import kernel
from .arrays import cast_or_none, is_text, nulls, pc, to_numpy
from .currencies import COMMON_CODES

MAX_MICROS = 10**15
"""10⁹ units. Up to here a double resolves every millionth, and the midpoints between them."""

OK, MISSING, UNREADABLE, NOT_FINITE, TOO_LARGE, _TIE = range(6)
PROBLEMS = ("", "is missing", "is not a number", "is not finite", "is too large")

# Any currency sign except the cent sign, which would change the amount.
_CURRENCY = rf"(?:[A-Z]{{0,2}}[^\P{{Sc}}¢￠]|{COMMON_CODES}|kr\.?|zł|Kč|Ft|Fr\.)?"
_SPACES = r"\s\x{a0}\x{202f}\x{2009}"
_AMOUNT_PATTERN = f"[{_SPACES}]*".join(
    (
        r"^'?(?P<open>\(?)",
        r"(?P<sign>[-+−]?)",
        f"(?P<before>{_CURRENCY})",
        r"(?P<inner>[-−(]?)",
        rf"(?P<digits>[.,]?\d(?:[\d.,'’{_SPACES}]*\d)?[.,]?)(?P<exponent>(?:[eE][-+]?\d{{1,4}})?)",
        r"(?P<trailing>-?)",
        f"(?P<after>{_CURRENCY})",
        r"(?P<close>\)?)$",
    )
)


class Amounts(NamedTuple):
    values: np.ndarray
    problems: np.ndarray
    rounding: float
    """The total rounding error."""
    size: float
    """The sum of the absolute amounts."""
    currencies: list[pa.Array]


@kernel()
def _round(numbers: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray, float, float]:
    """Rounds each double as the decimal that it represents.

    The quotient below is the double nearest to the midpoint, so comparing with it is exact.
    """
    values, problems = np.zeros(len(numbers), np.int64), np.zeros(len(numbers), np.uint8)
    rounding = size = 0.0
    for i in range(len(numbers)):
        scaled = numbers[i] * scale
        if not abs(scaled) <= MAX_MICROS:
            problems[i] = TOO_LARGE if math.isfinite(numbers[i]) else NOT_FINITE
            continue
        below = math.floor(scaled)
        halfway = (below + 0.5) / scale
        values[i] = below + (numbers[i] > halfway)
        if numbers[i] == halfway:
            values[i], problems[i] = below + (below & 1), _TIE
        rounding += values[i] - scaled
        size += abs(scaled)
    return values, problems, rounding, size


def _to_literals(text: pa.Array, mark: str) -> tuple[pa.Array, list[pa.Array]]:
    """Returns each amount as a plain numeric literal, or null, and the currency signs."""
    parts = pc.extract_regex(text, _AMOUNT_PATTERN)
    part = dict(zip((field.name for field in parts.type), parts.flatten(), strict=True))
    point, group = (",", ".") if mark == "," else (r"\.", "," if mark else "")
    group = f"[{group}'’{_SPACES}]"
    valid = pc.match_substring_regex(
        part["digits"],
        rf"^(\d*|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})({point}\d*)?$",
    )
    signs = pc.binary_join_element_wise(
        *(part[name] for name in ("open", "sign", "inner", "trailing", "close")), ""
    )
    valid = pc.and_(valid, pc.is_in(signs, pa.array(["", "+", "-", "−", "()"])))
    digits = pc.replace_substring(pc.replace_substring_regex(part["digits"], group, ""), ",", ".")
    minus = pc.if_else(pc.is_in(signs, pa.array(["", "+"])), "", "-")
    plain = pc.binary_join_element_wise(minus, digits, part["exponent"], "")
    return pc.if_else(valid, plain, None), [part["before"], part["after"]]


def parse_amounts(column: pa.Array, scale: int, mark: str = ".") -> Amounts:
    """Multiplies by `scale` and rounds. `mark` is the decimal mark; if "", a comma is an error."""
    missing, currencies, text = nulls(column), [], None
    if pa.types.is_integer(column.type) or column.type == pa.float64():
        numbers = column if column.type == pa.float64() else column.cast(pa.float64(), safe=False)
    elif is_text(column) or pa.types.is_decimal(column.type) or pa.types.is_floating(column.type):
        # A float32 goes through text too, where 0.1 is not 0.10000000149.
        text = column.cast(pa.string())
        numbers = None if is_text(column) and mark == "," else cast_or_none(text, pa.float64())
        if numbers is None:
            special = pc.match_substring_regex(text, r"(?i)^[-+]?(nan|inf|infinity)$")
            plain, currencies = _to_literals(text, mark)
            text = pc.if_else(special, text, plain)
            numbers = text.cast(pa.float64())
    else:
        numbers = pa.nulls(len(column), pa.float64())
    values, problems, rounding, size = _round(np.array(to_numpy(numbers, 0.0)), float(scale))
    ties = np.flatnonzero(problems == _TIE)
    problems[ties] = OK
    if text is not None and len(ties):
        # With more digits than a double has, what looks like a tie may not be one.
        ties = ties[to_numpy(pc.binary_length(text.take(ties)), 0) > 15]
        for row, digits in zip(ties, text.take(ties).to_pylist(), strict=True):
            exact = Context(prec=len(digits) + 20).multiply(Decimal(digits), scale)
            values[row] = int(exact.to_integral_value(ROUND_HALF_EVEN))
    if numbers.null_count:
        problems[nulls(numbers)] = UNREADABLE
        problems[missing] = MISSING
    return Amounts(values, problems, rounding, size, currencies)


def filter_parsable(text: pa.Array, mark: str) -> pa.Array:
    """Returns the values that are valid amounts with this decimal mark."""
    return text.filter(_to_literals(text, mark)[0].is_valid())


def count_unambiguous(text: pa.Array, mark: str) -> int:
    """Counts the amounts that can be parsed only with this decimal mark."""
    point, group = (",", r"\.") if mark == "," else (r"\.", ",")
    patterns = (
        rf"{point}(\d\d?|\d{{4,}})[^\d.,]*$",
        rf"{point}\d+[eE][-+]?\d",
        rf"(^|[^\d.,])(0\d*|\d{{4,}})?{point}\d{{3}}[^\d.,]*$",
        rf"\d[{group}'’{_SPACES}]\d{{3}}{point}\d",
        rf"\d{group}\d{{2,3}}{group}\d{{3}}",
    )
    unambiguous = text.filter(pc.match_substring_regex(text, "|".join(patterns)))
    if not len(unambiguous) or (
        mark == "." and cast_or_none(unambiguous, pa.float64()) is not None
    ):
        return len(unambiguous)
    return len(filter_parsable(unambiguous, mark))
