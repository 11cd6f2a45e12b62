"""Globs over a bucket's paths, with the meaning that they have on a disk."""

import re

_PIECES = re.compile(r"\*\*/|\*\*$|\*+|\?|\[!?+\]?+[^\]/]*\]|.", re.DOTALL)
_WILD = {"**/": "(?:.*/)?", "?": "[^/]"}


def fixed_start(pattern: str) -> str:
    return re.split(r"[*?[]", pattern, maxsplit=1)[0]


def _translated(piece: str) -> str:
    if piece[0] == "[" and len(piece) > 1:
        inside = re.sub(r"[\\\[\]^&~|]", r"\\\g<0>", piece[1:-1].removeprefix("!"))
        return f"(?!/)[{'^' * piece.startswith('[!')}{inside}]"
    return _WILD.get(piece, "[^/]*" if piece[0] == "*" else re.escape(piece))


def matching(pattern: str, paths: list[str]) -> list[str]:
    """Those that match, and all that is in a folder that matches."""
    try:
        whole = "".join(map(_translated, _PIECES.findall(pattern.rstrip("/"))))
        fits = re.compile(whole + ("/" if pattern.endswith("/") else r"(?:/|\Z)"), re.DOTALL)
    except re.error:  # A range such as [9-0] has nothing in it.
        return []
    return [path for path in paths if fits.match(path)]
