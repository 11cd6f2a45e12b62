"""A folder of floors files, one for each publisher, for any web server or bucket to hand out."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from ..connectors.history import file_name
from ..connectors.storage import Storage, is_remote
from ..schemas.errors import InputError
from ..schemas.names import printable
from ..schemas.records import Selection
from .editions import Edition, History, edition_from
from .traffic import Traffic
from .watched import EVERYONE

HISTORY = "history"
_WRITERS = 8


def is_same_folder(one: str, other: str) -> bool:
    return one == other or (not is_remote(one) and os.path.realpath(one) == os.path.realpath(other))


class Change(NamedTuple):
    """What is asked for a publisher. With no selection, `holds` keeps the weights that it has."""

    publisher: str
    selection: Selection | None = None
    holds: bool = False


class Floors:
    def __init__(self, traffic: Traffic, out: str) -> None:
        models, pin = traffic.models, traffic.pins.path
        if is_same_folder(out, models.path if models.is_folder else os.path.dirname(models.path)):
            raise InputError(f"{out} holds the models; the floors files need a folder of their own")
        if pin and pin.endswith(".json") and is_same_folder(out, os.path.dirname(pin)):
            raise InputError(
                f"{out} holds the pin file; the floors files need a folder of their own"
            )
        self.traffic, self.out, self._storage = traffic, out, Storage()
        self.history = History(f"{out}/{HISTORY}")
        self.written: dict[str, Edition] = {}

    def _is_current(self, change: Change) -> bool:
        publisher, selection, holds = change
        model, edition = self.traffic.models.of(publisher), self.written.get(publisher)
        if not model or not edition:
            return not model
        weights = self.traffic.weights(publisher, model, selection, edition if holds else None)
        return edition.made_from == (model, weights)

    def _publish(self, change: Change) -> None:
        publisher, selection, holds = change
        model, path = self.traffic.models.of(publisher), f"{self.out}/{file_name(publisher)}"
        assert model
        there = edition_from(self._storage.read(path))
        held = (there or self.history.latest(publisher)) if holds else None
        weights = self.traffic.weights(publisher, model, selection, held)
        edition = self.history.edition_of(publisher, model, weights, there)
        if not there or there.etag != edition.etag:
            self._storage.put(path, edition.content)
        self.written[publisher] = edition

    def publish(self, changes: Iterable[Change]) -> None:
        """A publisher that has no model gets no file. One that fails does not stop the others."""
        due = [change for change in changes if not self._is_current(change)]
        if len(due) == 1:
            return self._publish(due[0])
        with ThreadPoolExecutor(_WRITERS) as pool:
            for outcome in [pool.submit(self._publish, change) for change in due]:
                if is_remote(self.out) and outcome.exception():
                    pool.shutdown(cancel_futures=True)  # Each would wait out its own retries.
                outcome.result()

    def under_the_brake(self) -> list[Change]:
        """With a pin file: those that it names, and all that have ever had a floors file."""
        pins = self.traffic.pins
        known = [*self.history.publishers(), *pins.pinned] if pins.path else []
        return [Change(publisher, holds=True) for publisher in known if publisher != EVERYONE]


def publish_once(floors: Floors, selections: Mapping[str, Selection], starting: list[str]) -> str:
    """Gives what to tell the user."""
    traffic, warnings = floors.traffic, list(floors.traffic.warnings())
    changes = {change.publisher: change for change in floors.under_the_brake()}
    changes |= {name: Change(name, selections.get(name)) for name in (*starting, *selections)}
    without = [name for name in changes if not traffic.models.of(name)]
    if lacking := without if len(without) == len(changes) else [*{*without} & {*starting}]:
        raise InputError(
            f"{traffic.models.path} has a model for no publisher called {min(lacking)}, whose "
            f"would be {file_name(min(lacking))}"
        )
    if without:
        warnings.append(
            f"no model, so no file, for {len(without):,} of the publishers, such as {without[0]}"
        )
    warnings += traffic.given_up(selections)
    floors.publish(changes.values())
    files = len(floors.written)
    splits = Counter(
        ", ".join(f"{name} {weight}" for name, weight in edition.weights.items())
        for edition in floors.written.values()
    )
    usual = sorted(splits.items(), key=lambda split: (-split[1], split[0]))
    lines = [
        f"Wrote {files:,} floors file{'s' * (files != 1)} to {floors.out}, and kept "
        f"{'each' if files != 1 else 'it'} for --published {floors.out}.",
        *(f"  {count:,} with the weights {split}" for split, count in usual[:5]),
        *[f"  {sum(count for _, count in usual[5:]):,} with others"] * (len(usual) > 5),
        *(f"Warning: {warning}." for warning in warnings),
    ]
    return "\n".join(printable(line, 1000) for line in lines)
