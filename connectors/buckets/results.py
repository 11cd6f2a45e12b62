"""An output folder in a bucket, copied to one that the reports can read; and the reports back."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ...schemas.errors import InputError
from ..atomic import write_json
from ..output_folder import BOOKMARK, MANIFEST, REPORTS, STREAM, manifest_from
from ..storage import Storage

_AT_ONCE, _MOST_ROUNDS = 16, 20


def _fetch(path: str, copy: Path) -> bool:
    """False if it has gone."""
    try:
        with Storage().open(path) as remote, Storage().create(str(copy)) as local:
            shutil.copyfileobj(remote, local)
    except FileNotFoundError:
        copy.unlink(missing_ok=True)
        return False
    return True


def _fetch_selection(path: str, copy: Path) -> bool:
    """In one request, as a stream may replace it at any moment."""
    if content := Storage().read(path):
        Storage().put(str(copy), content)
    return True


def _copy_records(address: str, folder: Path, kind: str, changing: bool) -> None:
    """A stream merges files meanwhile, so it is listed until no file has slipped away."""
    fetched = set[str]()

    def fetch(name: str) -> bool:
        how = _fetch_selection if name.endswith(".json") else _fetch
        return how(f"{address}/{kind}/{name}", folder / kind / name)

    for number in range(_MOST_ROUNDS):
        listed = Storage().children(f"{address}/{kind}")
        names = [name for name in listed.keys() - fetched if not name.endswith("/")]
        with ThreadPoolExecutor(_AT_ONCE) as pool:
            whole = all([*pool.map(fetch, names)])
        fetched.update(names)
        if not changing or (whole and number):
            return
    raise InputError(f"{address}/{kind} changes faster than it can be read")


def copy_from_bucket(address: str, folder: Path, kinds: tuple[str, ...]) -> None:
    manifest = manifest_from(Storage().read(f"{address}/{MANIFEST}") or b"", address)
    if manifest is None:
        raise InputError(f"{address} is not an output folder of ftbi: it has no {MANIFEST} of ours")
    if "files" in manifest:
        files = manifest["files"].items()
        manifest["files"] = {name: size for name, size in files if name.partition("/")[0] in kinds}
    write_json(folder / MANIFEST, manifest)
    if is_stream := manifest.get("status") == STREAM:
        _fetch_selection(f"{address}/{BOOKMARK}", folder / BOOKMARK)
    for kind in kinds:
        _copy_records(address, folder, kind, is_stream)


def copy_names(address: str, folder: Path) -> None:
    """Enough of what stands where reports are to go, to tell whether they may replace it."""
    for name in Storage().children(address).keys() & {MANIFEST, *REPORTS}:
        content = Storage().read(f"{address}/{name}") if name.endswith(".json") else b""
        (folder / name).write_bytes(content or b"")


def upload_reports(folder: Path, address: str) -> None:
    for name in REPORTS:
        if (folder / name).exists():
            Storage().put(f"{address}/{name}", (folder / name).read_bytes())
