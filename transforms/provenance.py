"""What WriteResults needs to know of the SelectAlgorithm that its input came from."""

from typing import Any, NamedTuple

from ..schemas.settings import Settings

_ATTRIBUTE = "_ftbi_provenance"


class Provenance(NamedTuple):
    settings: Settings
    read_stats: Any
    """Of a bounded input, a PCollection of its one ReadStats."""

    def attach_to(self, collection: Any) -> None:
        setattr(collection, _ATTRIBUTE, self)


def provenances_of(collection: Any) -> list[Provenance]:
    """Searches upstream, as the user may have filtered or merged the results."""
    found, seen, pending = [], set(), [collection]
    while pending:
        if id(current := pending.pop()) in seen:
            continue
        seen.add(id(current))
        if provenance := getattr(current, _ATTRIBUTE, None):
            found.append(provenance)
        elif current.producer:
            pending += current.producer.inputs
    return found
