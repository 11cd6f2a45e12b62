"""`--publishers`: the names and globs of the publishers that a run keeps to."""

import re
from dataclasses import dataclass, field
from fnmatch import translate
from functools import cached_property
from pathlib import Path
from typing import Self

from ..schemas.errors import InputError
from ..schemas.names import normalize_name

_WILDCARD = re.compile(r"[*?\[]")
_RELOADED: dict[str, "PublisherList"] = {}
"""By path. Each step of a pipeline has its own copy of a list, and looks here for a newer one."""


@dataclass(frozen=True)
class PublisherList:
    """Case is ignored, as it is in domains."""

    patterns: tuple[str, ...]
    path: str = field(default="", compare=False)

    @classmethod
    def parse(cls, content: bytes, path: str) -> Self:
        is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        try:
            text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
        except UnicodeError:
            raise InputError(f"--publishers {path} is not text in UTF-8") from None
        lines = [normalize_name(line).lower() for line in re.split(r"\r\n?|\n", text)]
        if any(re.search(r"[\0-\x1f]", line) for line in lines):
            raise InputError(f"--publishers {path} must be text, with one name or glob a line")
        if not (patterns := tuple(line for line in lines if line and line[0] != "#")):
            raise InputError(f"--publishers {path} names no publisher")
        return cls(patterns, path)

    def reload(self) -> "PublisherList":
        """For every copy in this process. A file that cannot be used changes nothing."""
        _RELOADED[self.path] = self.parse(Path(self.path).read_bytes(), self.path)
        return _RELOADED[self.path]

    def forget_reloads(self) -> None:
        _RELOADED.pop(self.path, None)

    @cached_property
    def _names(self) -> frozenset[str]:
        return frozenset(self.patterns)

    @cached_property
    def _globs(self) -> re.Pattern[str]:
        globs = (translate(pattern) for pattern in self.patterns if _WILDCARD.search(pattern))
        return re.compile("|".join(globs) or "(?!)")

    def names(self, publisher: str) -> bool:
        """Whether it is listed in full, and not only by a glob."""
        return publisher.lower() in _RELOADED.get(self.path, self)._names

    def __contains__(self, publisher: str) -> bool:
        globs = _RELOADED.get(self.path, self)._globs
        return self.names(publisher) or bool(globs.match(publisher.lower()))
