"""Each change of a floors file is a version, recorded in the history before anyone can get it."""

import json
import math
import time
from collections.abc import Iterable, Mapping
from datetime import timedelta

from msgspec.structs import replace

from ..connectors.floors_history import file_name, key_named
from ..connectors.floors_history.draft import Draft
from ..connectors.floors_history.segments import Version
from ..connectors.floors_history.writer import HistoryWriter
from ..schemas.errors import InputError
from .models import Model
from .versions import FloorsVersion, Inputs, Owner
from .weights import Weights


def now() -> int:
    return int(time.time())


class FloorsHistory:
    """`keep` is how long a version stays after it was last in force. None is for ever."""

    def __init__(self, folder: str, keep: timedelta | None = None) -> None:
        self.folder, self.keep, self._writer = folder, keep, HistoryWriter(folder, now)
        self._stored_models: dict[str, Model] = {}

    def __reduce__(self) -> tuple:
        return FloorsHistory, (self.folder, self.keep)

    def file_names(self) -> set[str]:
        return {*self._writer.head.versions}

    def publishers(self) -> list[str]:
        """Their keys, and their segments'. Omits those too long to be read from a file's name."""
        return sorted(filter(None, map(key_named, self.file_names())))

    def reload(self) -> None:
        """Sees what other processes have recorded."""
        self._writer.reload()

    def latest(self, owner: Owner, model: Model | None) -> FloorsVersion | None:
        """If it was made from `model`, no stored model has to be read."""
        versions = self._writer.head.versions_of(file_name(owner))
        return self._rebuild(versions[-1], model) if versions else None

    def last_recorded(self) -> dict[Owner, FloorsVersion]:
        """Each owner's latest version. Empty if the history cannot be read."""
        try:
            found = {owner: self.latest(owner, None) for owner in (None, *self.publishers())}
        except (InputError, OSError):
            return {}
        return {owner: version for owner, version in found.items() if version}

    def _rebuild(self, version: Version, model: Model | None) -> FloorsVersion | None:
        """Returns None if its model has been lost."""
        if not version.weights:
            return FloorsVersion.parse(self._writer.model(version.model))
        if model is None or model.digest != version.model:
            if version.model not in self._stored_models:
                if (content := self._writer.model(version.model)) is None:
                    return None
                self._stored_models[version.model] = Model(json.loads(content))
            model = self._stored_models[version.model]
        return FloorsVersion.render(model, version.weights, version.timestamp)

    def had_results(self) -> bool:
        return self._writer.head.had_results

    def mark_had_results(self) -> None:
        def edit(draft: Draft) -> None:
            draft.head.had_results, draft.changed = True, not draft.head.had_results

        self._writer.commit(edit)

    def record(
        self, wanted: Mapping[Owner, Inputs], in_use: Iterable[tuple[Owner, FloorsVersion]]
    ) -> dict[Owner, FloorsVersion]:
        """Returns a stored version for each of `wanted`: the latest if it fits, or else a new one.

        `in_use` are the versions that can be fetched now, or were served unrecorded. One that is
        not the latest, because of a crash, another writer or a lost history, is recorded as still
        being in force.
        """
        served = [*in_use]

        def edit(draft: Draft) -> dict[Owner, FloorsVersion]:
            for owner, version in served:
                self._keep_in_force(draft, file_name(owner), version)
            # Each file's timestamp must pass that of the file which it takes over from.
            owners = sorted(wanted, key=lambda o: (o is not None, "/" in file_name(o)))
            return {owner: self._version(draft, owner, *wanted[owner]) for owner in owners}

        try:
            return self._writer.commit(edit, confirm=True)
        finally:
            self._stored_models = {}

    def _keep_in_force(self, draft: Draft, name: str, version: FloorsVersion) -> None:
        for stored in reversed(draft.head.versions_of(name)):
            if stored.timestamp == version.timestamp and self._gives(draft, stored, version):
                if stored.until:
                    draft.add(name, replace(stored, until=0))
                return
        _add(draft, name, version)

    def _gives(self, draft: Draft, stored: Version, version: FloorsVersion) -> bool:
        if draft.lacks_model(stored.model):
            return False
        if replace(stored, until=0) in map(_as_stored, (version, version._replace(inputs=None))):
            return True
        rebuilt = self._rebuild(stored, version.inputs and version.inputs[0])
        return rebuilt is not None and rebuilt.is_equivalent(version)

    def _version(self, draft: Draft, owner: Owner, model: Model, weights: Weights) -> FloorsVersion:
        latest = draft.latest(name := file_name(owner))
        if latest and not draft.lacks_model(latest.model):
            # A pinned file does not show edits to the other groups, so models can differ.
            may_fit = not latest.weights or {*latest.weights} - {0} == {*weights} - {0}
            stored = self._rebuild(latest, model) if may_fit else None
            if stored and (stored := stored.attributed_to(model)).inputs == (model, weights):
                return stored
        _add(draft, name, new := FloorsVersion.render(model, weights, draft.next_timestamp(name)))
        return new

    def prune(self) -> None:
        """It can take long, so it has a writer of its own and may run beside the other methods."""
        if self.keep is not None:
            # One more second, since times are rounded down.
            HistoryWriter(self.folder, now).prune(now() - math.ceil(self.keep.total_seconds()) - 1)


def _as_stored(version: FloorsVersion) -> Version:
    if version.inputs:
        return Version(version.timestamp, version.inputs[0].digest, version.inputs[1])
    return Version(version.timestamp, version.etag.strip('"'), ())


def _add(draft: Draft, name: str, version: FloorsVersion) -> None:
    if draft.lacks_model((stored := _as_stored(version)).model):
        content = version.inputs[0].template() if version.inputs else version.content
        draft.add_model(stored.model, content)
    draft.add(name, stored)
