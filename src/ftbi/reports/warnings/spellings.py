"""Publishers that are counted separately, but may be one that was spelled two ways."""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal

from ...schemas.names import printable

_NUMBER = re.compile(r"[-+]?\d{1,40}(\.\d{0,40})?(e[-+]?\d\d?)?")
_ROUNDED = re.compile(r"\d[.,]\d+e\+\d\d")


def _unmangled(name: str) -> object:
    """What is left of a name after a float, a spreadsheet or a wrong encoding has mangled it."""
    for encoding in () if name.isascii() else ("cp1252", "latin-1"):
        with suppress(UnicodeError):
            name = name.encode(encoding).decode()
    name = name.casefold().strip("='\"")
    if not name[:1].isdigit() and name[:1] not in "+-":
        return name
    digits = re.sub(r"(?<=\d)[,' ](?=\d{3}(?!\d))", "", name).replace(",", ".")
    return Decimal(digits) if _NUMBER.fullmatch(digits) else name


def spellings(publishers: list[str]) -> Iterator[str]:
    same = defaultdict[object, list[str]](list)
    values = [*map(_unmangled, publishers)]
    for name, value in zip(publishers, values, strict=True):
        same[value].append(name)
    numbers = sorted(key for key in same if isinstance(key, Decimal))
    groups = [names for names in same.values() if len(names) > 1]
    for name, value in zip(publishers, values, strict=True):
        # A spreadsheet keeps six digits of a long number, and a float about fifteen.
        if isinstance(value, Decimal) and (
            _ROUNDED.fullmatch(name.lower()) or ("." in name and value > 2**53)
        ):
            place = max(int(value.as_tuple().exponent), value.adjusted() - 14)
            step = Decimal(1).scaleb(place)
            near = numbers[bisect_left(numbers, value - step) : bisect_right(numbers, value + step)]
            if others := [same[number][0] for number in near[:4] if number != value]:
                groups.append([name, *others])
            elif len(same[value]) == 1 and place > 0:
                groups.append([name, "what it was before it was rounded"])
    if groups:
        listed = "; ".join(
            " and ".join(printable(n, 40) for n in names[:3]) for names in groups[:5]
        )
        more = f"; and {len(groups) - 5:,} more" if len(groups) > 5 else ""
        yield f"Publishers that are counted separately may be one, spelled two ways: {listed}{more}"
