"""The kinds of log. docs/development.md shows how to add one."""

from ...schemas.settings import Settings
from .base import LogKind
from .pairs import RevenuePairs
from .split import TrafficSplit
from .totals import Totals

_KINDS: dict[str, LogKind] = {"pairs": RevenuePairs(), "split": TrafficSplit(), "totals": Totals()}


def log_kind(settings: Settings) -> LogKind:
    return _KINDS[settings.kind]


__all__ = ["LogKind", "log_kind"]
