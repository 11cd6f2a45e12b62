"""Download a bucket's output folder for the reports to read, and upload the reports."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from glob import glob
from pathlib import Path

from ...schemas.errors import InputError
from .. import storage
from ..storage.atomic import write_json
from ..storage.globs import fixed_start, matching
from .folder import BOOKMARK, MANIFEST, REPORTS, STREAM, Run, manifest_from
from .statuses import STATUS_FOLDER

_AT_ONCE, _MAX_ROUNDS = 16, 20
_HEAD = 1024


def _fetch(path: str, copy: Path) -> bool:
    """False if it has been deleted."""
    try:
        with storage.open(path) as remote, storage.create(str(copy)) as local:
            shutil.copyfileobj(remote, local)
    except FileNotFoundError:
        copy.unlink(missing_ok=True)
        return False
    return True


def _fetch_selection(path: str, copy: Path) -> bool:
    """In one request, as a stream may replace it at any moment."""
    if content := storage.read(path):
        storage.put(str(copy), content)
    return True


def _copy_records(address: str, folder: Path, kind: str, changing: bool) -> None:
    """A stream merges files meanwhile, so list again until every listed file was fetched."""
    fetched = set[str]()

    def fetch(name: str) -> bool:
        how = _fetch_selection if name.endswith(".json") else _fetch
        return how(f"{address}/{kind}/{name}", folder / kind / name)

    for number in range(_MAX_ROUNDS):
        listed = storage.list_dir(f"{address}/{kind}")
        names = [name for name in listed.keys() - fetched if not name.endswith("/")]
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            whole = all([*pool.map(fetch, names)])
        fetched.update(names)
        if not changing or (whole and number):
            return
    raise InputError(f"{address}/{kind} changes faster than it can be read")


def _copy_from_bucket(address: str, kinds: tuple[str, ...], folder: Path) -> None:
    manifest = manifest_from(storage.read(f"{address}/{MANIFEST}") or b"", address)
    if manifest is None:
        raise InputError(f"{address} is not an output folder of ftbi: it has no {MANIFEST} of ours")
    if "files" in manifest:
        files = manifest["files"].items()
        manifest["files"] = {name: size for name, size in files if name.partition("/")[0] in kinds}
    write_json(folder / MANIFEST, manifest)
    if is_stream := manifest.get("status") == STREAM:
        _fetch_selection(f"{address}/{BOOKMARK}", folder / BOOKMARK)
        _copy_records(address, folder, STATUS_FOLDER, changing=False)
    for kind in kinds:
        _copy_records(address, folder, kind, is_stream)


@contextmanager
def copied_run(address: str, copy_to: Callable[[Path], None]) -> Iterator[Run]:
    """A temporary copy of results that are not in a local folder. Errors name their address."""
    with tempfile.TemporaryDirectory(prefix="ftbi-") as copy:
        try:
            copy_to(Path(copy))
            yield Run(Path(copy), address)
        except InputError as error:
            raise InputError(str(error).replace(copy, address)) from None


def is_glob(address: str) -> bool:
    """A name with * or [ in it may also be a folder's own."""
    has_wildcard = fixed_start(address) != address and not address.startswith("kafka:")
    return has_wildcard and not storage.list_dir(address.rstrip("/"))


def matching_folders(pattern: str) -> list[str]:
    """No shell expands a glob in a bucket's path, nor in a scheduler's list of arguments."""
    if not is_glob(pattern):
        return [pattern]
    if storage.is_remote(pattern):
        paths = [*storage.store_for(pattern).list_prefix(fixed_start(pattern))]
        manifests = matching(f"{pattern.rstrip('/')}/{MANIFEST}", paths)
        found = [path.removesuffix(f"/{MANIFEST}") for path in manifests]
    else:
        found = glob(pattern)
    if not found:
        raise InputError(f"{pattern}: no such folder")
    return sorted(found)


def opened_run(address: str, kinds: tuple[str, ...]) -> AbstractContextManager[Run]:
    """From a bucket, only these kinds of record are fetched."""
    if not storage.is_remote(address):
        return nullcontext(Run(Path(address)))
    return copied_run(address, partial(_copy_from_bucket, storage.absolute(address), kinds))


@contextmanager
def editing_reports(address: str) -> Iterator[Path]:
    """A local folder whose reports are uploaded at the end.

    It starts with enough of the destination's files to check whether they may be overwritten.
    """
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        for name in (existing := storage.list_dir(address).keys() & {MANIFEST, *REPORTS}):
            with storage.open(f"{address}/{name}") as remote:
                (folder / name).write_bytes(remote.read(-1 if name.endswith(".json") else _HEAD))
        try:
            yield folder
        except InputError as error:
            raise InputError(str(error).replace(temporary, address)) from None
        for name in REPORTS:
            if (folder / name).exists():
                storage.put(f"{address}/{name}", (folder / name).read_bytes())
            elif name in existing:
                storage.remove(f"{address}/{name}")
