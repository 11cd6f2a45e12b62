"""Model names as values of the key `ftbi`, which tells Google Ad Manager which model ran."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from ...schemas.names import printable

SKIPPED, NO_MODEL = "skipped", "no-model"
"""The values that the page sends for an auction in which no model ran; see docs/prebid.md."""
_MAX_LENGTH = 40
_FORBIDDEN = "\"'=!+#*~;^()<>[],&"


def _rejections(name: str) -> Iterator[str]:
    if len(name) > _MAX_LENGTH:
        yield f"is over {_MAX_LENGTH} characters long"
    if forbidden := [character for character in _FORBIDDEN if character in name]:
        yield f"contains {' '.join(forbidden)}"


def name_warnings(names: Iterable[str]) -> Iterator[str]:
    """Yields why Ad Manager could not report these models apart. Each follows the models' path."""
    spellings = defaultdict(list)
    for name in sorted({*names}):
        spellings[name.lower()].append(shown := printable(name))
        if reasons := " and ".join(_rejections(name)):
            yield f"has the model {shown}, which Ad Manager will not accept, as its name {reasons}"
        if name.lower() in (SKIPPED, NO_MODEL):
            yield f"has the model {shown}, which Ad Manager will mix with auctions that had none"
    for same in spellings.values():
        if len(same) > 1:
            yield f"has the models {' and '.join(same)}, which Ad Manager will report as one"
