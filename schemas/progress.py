"""Lets a command that runs its pipeline in its own process show how far that has come."""

from collections.abc import Callable

listeners: list[Callable[[str, int], None]] = []


def tell(stage: str, rows: int) -> None:
    for listener in listeners:
        listener(stage, rows)
