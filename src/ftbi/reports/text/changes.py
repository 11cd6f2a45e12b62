"""What a stream shows in the terminal as it runs."""

from ...schemas.names import printable
from ...schemas.records import Selection
from ...schemas.segments import key_label, key_of
from ...schemas.times import to_datetime, to_micros

_CHANGES_SHOWN = 5


class Changes:
    """Prints each change of selection, or a few when there are many."""

    def __init__(self, timezone: str) -> None:
        self._timezone, self._selected = timezone, {}

    def __call__(self, selections: list[Selection]) -> None:
        changes = [s for s in selections if self._selected.get(key_of(s)) != s["algorithm"]]
        self._selected |= {key_of(s): s["algorithm"] for s in changes}
        for change in changes[:_CHANGES_SHOWN]:
            moment = to_datetime(to_micros(change["timestamp"]), self._timezone)
            name, algorithm = (
                printable(key_label(key_of(change)), 80),
                printable(change["algorithm"], 60),
            )
            print(f"{moment:%Y-%m-%d %H:%M:%S}  {name}: serve {algorithm}", flush=True)
        if len(changes) > _CHANGES_SHOWN:
            print(f"and {len(changes) - _CHANGES_SHOWN:,} more changes", flush=True)
