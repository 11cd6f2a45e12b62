"""Find the logs that files, folders and globs name."""

import os
import re
from collections.abc import Sequence
from functools import cache
from glob import glob

from ...formats.files.sidecars import is_skipped
from ...formats.options import ReadOptions
from ...schemas.errors import InputError
from .. import storage
from ..storage import FileInfo, is_remote
from ..storage.globs import fixed_start, matching
from .lake_tables import names_in, part_of_table, table_around, table_at
from .listing import Listing

_UNSEEN = FileInfo(0, 0)


def listing_of(folder: str, excluded: str, reading: ReadOptions | None = None) -> Listing:
    """With `reading`, the user's own column names also identify a log named like a manifest."""
    if not is_remote(folder) and (table := table_around(os.path.dirname(os.path.abspath(folder)))):
        raise part_of_table(folder, table)
    listing = Listing(excluded, reading or ReadOptions())
    listing.add_folder(folder)
    return listing


def logs_in(folder: str, excluded: str, reading: ReadOptions | None = None) -> dict[str, FileInfo]:
    """The logs at any depth, except under `excluded`."""
    return listing_of(folder, excluded, reading).logs


def with_rotations(path: str) -> dict[str, FileInfo]:
    """A log and what it is renamed to: app.log, app.log.1, app.log-20260105.gz, app.2.log."""
    folder, name = os.path.split(path)
    stem, suffix = map(re.escape, os.path.splitext(name))
    number, packed = r"[._-]\d[\dT:._-]*", r"(\.(gz|zst|bz2|xz|lz4))?"
    fits = re.compile(f"{stem}({suffix}({number})?|{number}{suffix}){packed}").fullmatch
    return {f"{folder}/{n}": info for n, info in storage.list_dir(folder).items() if fits(n)}


def root_of(pattern: str) -> str:
    """The part of a path before its first wildcard."""
    if not is_remote(pattern) and os.path.exists(pattern):
        return os.path.abspath(pattern)
    fixed = re.sub(r"[^/]*[*?[].*", "", pattern)
    return fixed if is_remote(pattern) else os.path.abspath(fixed)


def _add_remote(listing: Listing, pattern: str) -> None:
    """A name with * or [ in it may be a glob, or a literal name."""
    folder = pattern.rstrip("/") + "/"
    if folder == listing.excluded.rstrip("/") + "/":
        raise InputError(f"{pattern} is both an input and the output; use another --out")
    files = storage.store_for(pattern).list_prefix(fixed_start(pattern))
    if pattern in files and pattern != folder:
        listing.logs[pattern] = files[pattern]
    elif inside := {path: info for path, info in files.items() if path.startswith(folder)}:
        listing.add_remote(folder, inside)
    else:
        found = {path: files[path] for path in matching(pattern, [*files])}
        listing.add_remote(root_of(pattern).rstrip("/") + "/", found)


def _add_local(listing: Listing, pattern: str) -> None:
    named, output = os.path.exists(pattern), os.path.realpath(listing.excluded)
    for path in map(os.path.abspath, [pattern] if named else glob(pattern, recursive=True)):
        if (real := os.path.realpath(path)) == output and named:
            raise InputError(f"{pattern} is both an input and the output; use another --out")
        if not named and f"{real}/".startswith(f"{output}/"):
            continue
        if not os.path.isdir(path):
            if not os.path.isfile(path):
                raise InputError(f"{path} is not a file; a log may be read twice, so save it first")
            if named:
                listing.logs[path] = _UNSEEN
            else:
                listing.add_file(path, FileInfo(os.path.getsize(path), os.path.getmtime(path)))
        elif table_at(os.path.dirname(path), names_in) == f"{path}/":
            listing.logs[f"{path}/"] = _UNSEEN
        elif not named and is_skipped(os.path.basename(path), folder=True):
            listing.skipped.append(f"{path}/")
        else:
            listing.add_folder(path)


def find_logs(
    patterns: Sequence[str], excluded: str, reading: ReadOptions
) -> tuple[list[str], list[str]]:
    """The logs, sorted and each once; and the files that were skipped."""
    found, skipped = {}, set[str]()
    for pattern in patterns:
        listing = Listing(excluded, reading)
        (_add_remote if is_remote(pattern) else _add_local)(listing, pattern)
        if not listing.logs:
            but = f"; {min(listing.skipped)} was skipped" if listing.skipped else ""
            raise InputError(f"{pattern}: no such file, or no logs there{but}")
        skipped.update(listing.skipped)
        for path in listing.logs:
            real = path if is_remote(path) else os.path.realpath(path)
            found[real] = min(path, found.get(real, path))
    logs, around = {*found.values()}, cache(table_around)
    one_file = len(patterns) == 1 and os.path.isfile(patterns[0])
    for path in [] if one_file else sorted(logs):
        if not is_remote(path) and (table := around(os.path.dirname(path))) not in (None, path):
            if table not in logs:
                raise part_of_table(path, table)
            logs.remove(path)
    return sorted(logs), sorted(skipped - logs)
