"""Row counts for the progress bar of a pipeline that runs in this process."""

from collections.abc import Callable

listeners: list[Callable[[str, int], None]] = []


def report(stage: str, rows: int) -> None:
    for listener in listeners:
        listener(stage, rows)
