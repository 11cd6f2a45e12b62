"""Read a folder's JSON files that have changed."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

from .. import storage
from ..storage import FileInfo

MAX_THREADS = 64


def read_changed(
    folder: str, listing: Mapping[str, FileInfo], seen: Mapping[str, FileInfo]
) -> Iterator[tuple[str, bytes]]:
    """Names and contents, without files that have been deleted since they were listed."""
    names = [
        name
        for name, info in listing.items()
        if seen.get(name) != info and name.endswith(".json") and name[0] != "."
    ]
    with ThreadPoolExecutor(MAX_THREADS) as pool:
        each = pool.map if storage.is_remote(folder) else map
        texts = each(storage.read, [f"{folder}/{name}" for name in names])
        yield from ((n, text) for n, text in zip(names, texts, strict=True) if text is not None)
