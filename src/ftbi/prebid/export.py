"""`ftbi floors`: writes every publisher's floors file to a folder, once."""

from collections import Counter
from collections.abc import Collection, Mapping

from ..connectors.floors_history import file_name
from ..schemas.errors import InputError
from ..schemas.names import printable
from ..schemas.records import Selection
from ..schemas.segments import publisher_of
from .allocation import TrafficAllocator
from .folder import FloorsFolder
from .publisher import FloorsPublisher
from .sources import InMemorySource
from .versions import FloorsVersion


def export_floors(
    allocator: TrafficAllocator,
    folder: FloorsFolder,
    selections: Mapping[str, Selection],
    new: list[str],
) -> str:
    """`new` are publishers that start with an even split. Returns a summary for the user."""
    folder.check_separate_from(allocator)
    publisher = FloorsPublisher(allocator, InMemorySource(selections, new), folder.history, folder)
    names = [*dict.fromkeys((*publisher.overridden_publishers(), *new, *selections))]
    warnings = [*allocator.warnings()]
    publishers = [*dict.fromkeys(map(publisher_of, names))]
    if skipped := [name for name in publishers if not allocator.models.get(name)]:
        if required := skipped if skipped == publishers else {*skipped} & {*new}:
            raise InputError(
                f"{allocator.models.path} has a model for no publisher called {min(required)}; "
                f"it would be {file_name(min(required))}"
            )
        warnings.append(
            f"no model, so no file, for {len(skipped):,} of the publishers, such as {skipped[0]}"
        )
    warnings += allocator.selection_warnings(selections)
    if error := publisher.publish(names) or publisher.maintain():
        raise InputError(error)
    lines = _summary(folder.path, publisher.versions.values())
    lines += [f"Warning: {warning}." for warning in warnings]
    return "\n".join(printable(line, 1000) for line in lines)


def _summary(out: str, versions: Collection[FloorsVersion]) -> list[str]:
    files = len(versions)
    splits = Counter(
        ", ".join(f"{name} {weight}" for name, weight in version.weights.items())
        for version in versions
    )
    ranked = sorted(splits.items(), key=lambda split: (-split[1], split[0]))
    lines = [
        f"Wrote {files:,} floors file{'s' * (files != 1)} to {out}, and recorded "
        f"{'each' if files != 1 else 'it'} for --published {out}.",
        *(f"  {count:,} with the weights {split}" for split, count in ranked[:5]),
    ]
    if others := sum(count for _, count in ranked[5:]):
        lines.append(f"  {others:,} with others")
    return lines
