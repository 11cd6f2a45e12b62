"""Recognises, by name, the files next to a log that are not part of it."""

import re

_ALWAYS_SKIPPED = re.compile(
    r"(?i)^(~\$|(thumbs\.db|desktop\.ini|(md5|sha\d+)sums?(\.txt)?|success|done)$|readme|licen[cs]e\b)"
    r"|(\.(tmp|temp|part|partial|crdownload|filepart|inprogress|_copying_|lock)|_\$folder\$"
    r"|\.(crc|crc32c?|md5|sha\d*)(sum)?|\.(sig|avsc|done|success))$"
)
_POSSIBLE_SIDECAR = re.compile(
    r"(?i)manifest|meta_?data|schema|checksum|hashes|\.(meta|ctl|hdr|pdf|html?|md|asc|ya?ml|sql|ok)$"
)


def is_skipped(name: str, folder: bool = False) -> bool:
    """Markers, checksums, hidden files, and files or folders that are still being written."""
    if folder and "=" in name:  # publisher=news.md and _day=1 are partitions.
        return name.startswith(".")
    if folder:
        return name.startswith((".", "_")) or name.endswith((".tmp", ".part", ".inprogress"))
    return name.startswith((".", "_")) or bool(_ALWAYS_SKIPPED.search(name))


def is_in_skipped_folder(path: str) -> bool:
    *folders, name = (part for part in path.split("/") if part not in (".", ".."))
    return not name or is_skipped(name) or any(is_skipped(f, True) for f in folders)


def may_be_sidecar(name: str) -> bool:
    """A log may have such a name too, so the caller must check the content."""
    return bool(_POSSIBLE_SIDECAR.search(name))
