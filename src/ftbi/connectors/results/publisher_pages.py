"""The folder with a page for each publisher, here or in a bucket."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from ...schemas.errors import InputError
from ...schemas.names import file_stem
from .. import storage

PAGES = "publishers"
_HEAD_BYTES = 1024


def page_name(publisher: str) -> str:
    return f"{file_stem(publisher)}.html"


def page_mark(name: str) -> str:
    """In a page's head. It has the file's name, so a copy that the user renamed is not ours."""
    return f'<meta name="ftbi-page" content="{name}">'


def _pages_in(folder: str) -> dict[str, bool]:
    """Whether each is ours."""

    def is_ours(name: str) -> bool:
        with storage.open(f"{folder}/{name}") as stream:
            return page_mark(name).encode(errors="replace") in stream.read(_HEAD_BYTES)

    with suppress(NotADirectoryError):
        return {name: is_ours(name) for name in storage.list_dir(folder) if name.endswith(".html")}
    return {}


def check_has_no_pages(out: str) -> None:
    """For a folder that may be sent to one publisher."""
    if any(_pages_in(f"{out}/{PAGES}").values()):
        raise InputError(f"{out}/{PAGES} holds publishers' pages; choose another --out")


def remove_pages(out: str, to_write: Sequence[str] = ()) -> set[str]:
    """So that no outdated page is sent. Others' files stay, and must not be among `to_write`."""
    pages = _pages_in(folder := f"{out}/{PAGES}")
    if taken := [name for name in to_write if not pages.get(name, True)]:
        raise InputError(f"{folder}/{taken[0]} was not written by ftbi; choose another --out")
    for name in (ours := {*filter(pages.get, pages)}):
        storage.remove(f"{folder}/{name}")
    return ours


def write_pages(out: str, publishers: Sequence[str], page_of: Callable[[int], bytes]) -> int:
    """Returns how many older pages were deleted and not replaced."""
    removed = remove_pages(out, names := [*map(page_name, publishers)])
    for index, name in enumerate(names):
        storage.put(f"{out}/{PAGES}/{name}", page_of(index))
    return len(removed.difference(names))
