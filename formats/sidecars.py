"""The files beside a log that are no part of it, by their names."""

import re

_NEVER = re.compile(
    r"(?i)^(~\$|(thumbs\.db|desktop\.ini|(md5|sha\d+)sums?(\.txt)?|success|done)$|readme|licen[cs]e\b)"
    r"|(\.(tmp|temp|part|partial|crdownload|filepart|inprogress|_copying_|lock)|_\$folder\$"
    r"|\.(crc|crc32c?|md5|sha\d*)(sum)?|\.(sig|avsc|done|success))$"
)
_DOUBTFUL = re.compile(
    r"(?i)manifest|meta_?data|schema|checksum|hashes|\.(meta|ctl|hdr|pdf|html?|md|asc|ya?ml|sql|ok)$"
)


def is_passed_over(name: str, folder: bool = False) -> bool:
    """Markers, checksums, hidden files, and files or folders that are still being written."""
    if folder and "=" in name:  # publisher=news.md and _day=1 are partitions.
        return name.startswith(".")
    if folder:
        return name.startswith((".", "_")) or name.endswith((".tmp", ".part", ".inprogress"))
    return name.startswith((".", "_")) or bool(_NEVER.search(name))


def is_in_passed_over(path: str) -> bool:
    *folders, name = (part for part in path.split("/") if part not in (".", ".."))
    return not name or is_passed_over(name) or any(is_passed_over(f, True) for f in folders)


def may_be_sidecar(name: str) -> bool:
    """A log may have such a name too, so its content decides."""
    return bool(_DOUBTFUL.search(name))
