"""The logs that files, folders and globs name."""

import os
import re
from collections.abc import Sequence
from functools import cache
from glob import glob

from ..formats.options import ReadOptions
from ..formats.sidecars import is_passed_over
from ..schemas.errors import InputError
from .buckets.globs import fixed_start, matching
from .lake_tables import names_in, part_of_table, table_around, table_at
from .listing import Listing
from .storage import Looks, Storage, is_remote

_UNSEEN = Looks(0, 0)


def listing_of(
    storage: Storage, folder: str, leave_out: str, reading: ReadOptions | None = None
) -> Listing:
    """With `reading`, a log that is named like a manifest is known by the user's columns too."""
    if not is_remote(folder) and (table := table_around(os.path.dirname(os.path.abspath(folder)))):
        raise part_of_table(folder, table)
    listing = Listing(storage, leave_out, reading or ReadOptions())
    listing.add_folder(folder)
    return listing


def logs_in(
    storage: Storage, folder: str, leave_out: str, reading: ReadOptions | None = None
) -> dict[str, Looks]:
    """How each log looks, at any depth except under `leave_out`."""
    return listing_of(storage, folder, leave_out, reading).logs


def with_rotations(storage: Storage, path: str) -> dict[str, Looks]:
    """A log and what it is renamed to: app.log, app.log.1, app.log-20260105.gz, app.2.log."""
    folder, name = os.path.split(path)
    stem, suffix = map(re.escape, os.path.splitext(name))
    number, packed = r"[._-]\d[\dT:._-]*", r"(\.(gz|zst|bz2|xz|lz4))?"
    fits = re.compile(f"{stem}({suffix}({number})?|{number}{suffix}){packed}").fullmatch
    return {f"{folder}/{n}": looks for n, looks in storage.children(folder).items() if fits(n)}


def root_of(pattern: str) -> str:
    """What a file, folder or glob names for certain."""
    if not is_remote(pattern) and os.path.exists(pattern):
        return os.path.abspath(pattern)
    fixed = re.sub(r"[^/]*[*?[].*", "", pattern)
    return fixed if is_remote(pattern) else os.path.abspath(fixed)


def _add_remote(listing: Listing, pattern: str) -> None:
    """A name with * or [ in it may be a glob, or may mean just what it says."""
    folder = pattern.rstrip("/") + "/"
    if folder == listing.leave_out.rstrip("/") + "/":
        raise InputError(f"{pattern} is both an input and the output; use another --out")
    files = listing.storage.buckets(pattern).listing(fixed_start(pattern))
    if pattern in files and pattern != folder:
        listing.logs[pattern] = files[pattern]
    elif inside := {path: looks for path, looks in files.items() if path.startswith(folder)}:
        listing.add_remote(folder, inside)
    else:
        found = {path: files[path] for path in matching(pattern, [*files])}
        listing.add_remote(root_of(pattern).rstrip("/") + "/", found)


def _add_local(listing: Listing, pattern: str) -> None:
    named, output = os.path.exists(pattern), os.path.realpath(listing.leave_out)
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
                listing.add_file(path, Looks(os.path.getsize(path), os.path.getmtime(path)))
        elif table_at(os.path.dirname(path), names_in) == f"{path}/":
            listing.logs[f"{path}/"] = _UNSEEN
        elif not named and is_passed_over(os.path.basename(path), folder=True):
            listing.passed_over.append(f"{path}/")
        else:
            listing.add_folder(path)


def find_logs(
    storage: Storage, patterns: Sequence[str], leave_out: str, reading: ReadOptions
) -> tuple[list[str], list[str]]:
    """The logs, sorted and each once; and what was passed over."""
    found, passed_over = {}, set[str]()
    for pattern in patterns:
        listing = Listing(storage, leave_out, reading)
        (_add_remote if is_remote(pattern) else _add_local)(listing, pattern)
        if not listing.logs:
            but = f"; {min(listing.passed_over)} was passed over" if listing.passed_over else ""
            raise InputError(f"{pattern}: no such file, or no logs there{but}")
        passed_over.update(listing.passed_over)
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
    return sorted(logs), sorted(passed_over - logs)
