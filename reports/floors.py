"""Prebid floors files whose weights follow the selection."""

import json
import logging
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..schemas.atomic import replacing
from ..schemas.errors import InputError
from ..schemas.names import file_stem, printable
from ..schemas.records import Record
from .folder import Run, latest_lifts

# Prebid Server's defaults.
_MOST_BYTES, _MOST_RULES, _MOST_FIELDS = 100 * 1024, 100, 3
_MOST_MODEL_BYTES = 64 << 20

log = logging.getLogger("ftbi")


def weights(algorithms: int, selected: int, explore: float) -> list[int]:
    """Whole numbers up to 100, as Prebid Server wants, in the proportions nearest to those asked.

    Of equally near ones the largest, as the server's draw is off by about one part in their sum.
    """
    others = algorithms - 1
    pairs = (
        [(top, each) for top in range(100, 0, -1) for each in range(1, top + 1)]
        if explore
        else [(100, 0)]
    )

    def miss(pair: tuple[int, int]) -> float:
        return round(abs(others * pair[1] / (pair[0] + others * pair[1]) - explore), 12)

    percentages = [pair for pair in pairs if pair[0] + others * pair[1] == 100 and not miss(pair)]
    top, each = min(percentages or pairs, key=miss)
    return [top if k == selected else each for k in range(algorithms)]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and 0 <= value < math.inf


def _faults(data: Record, groups: list[Record]) -> Iterator[str]:
    """What would make Prebid.js or Prebid Server drop a file, or part of one."""
    for holder in (data, *groups):
        if type(rate := holder.get("skipRate", 0)) is not int or not 0 <= rate <= 100:
            yield "skipRate must be a whole number from 0 to 100"
        if not _is_number(holder.get("default", 0)):
            yield "default must be a number, 0 or more"
    for group in groups:
        name, schema, rules = group["modelVersion"], group.get("schema"), group.get("values")
        fields = schema.get("fields") if isinstance(schema, dict) else None
        if not isinstance(schema, dict) or not isinstance(fields, list) or not fields:
            yield f"{name} needs schema.fields"
        elif not isinstance(rules, dict) or not rules:
            yield f"{name} needs at least one rule in values"
        else:
            for rule, floor in rules.items():
                if not _is_number(floor):
                    yield f"{name}'s floor for {rule} must be a number, 0 or more"
                if len(rule.split(str(schema.get("delimiter") or "|"))) != len(fields):
                    yield f"{name}'s rule {rule} does not have one part for each of schema.fields"


def _refuse_constant(name: str) -> None:
    raise ValueError(f"{name} is not a JSON number")


def _load(path: Path, algorithms: tuple[str, ...]) -> Record:
    if path.stat().st_size > _MOST_MODEL_BYTES:
        raise InputError(f"{path} is larger than {_MOST_MODEL_BYTES >> 20} MiB")
    try:
        data = json.loads(path.read_bytes(), parse_constant=_refuse_constant)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON in UTF-8 or UTF-16: {error}") from None
    for wrapper in ("floors", "data"):  # As it stands in a page's setConfig.
        data = data[wrapper] if isinstance(data, dict) and wrapper in data else data
    groups = data.get("modelGroups") if isinstance(data, dict) else None
    if not isinstance(groups, list) or not all(isinstance(group, dict) for group in groups):
        raise InputError(
            f"{path} has no list of modelGroups; it must be floors data of schema 2, in camelCase"
        )
    versions = [str(group.get("modelVersion")) for group in groups]
    if sorted(map(str.lower, versions)) != sorted(map(str.lower, algorithms)):
        raise InputError(
            f"{path} has the modelVersions {', '.join(versions)}; it needs one group for each of "
            f"{', '.join(algorithms)}, and no other"
        )
    for fault in _faults(data, groups):
        raise InputError(f"{path}: {fault}")
    return data


def _encode(data: Record) -> bytes:
    return json.dumps(data, separators=(",", ":")).encode() + b"\n"


class Floors:
    """`models` is one file for all publishers, or a folder of <publisher>.json."""

    def __init__(
        self, models: Path, out: Path, explore: float, algorithms: tuple[str, ...]
    ) -> None:
        if not models.exists():
            raise InputError(f"{models}: no such file or folder")
        if out.resolve() == (models if models.is_dir() else models.parent).resolve():
            raise InputError(f"{out} holds the models; the floors files need a folder of their own")
        if explore > 1 - 1 / len(algorithms) + 1e-9:
            raise InputError(
                "--explore would leave the selected algorithm less traffic than the others"
            )
        self._models, self._out, self._algorithms = models, out, algorithms
        self._explore = explore
        self.weights = weights(len(algorithms), 0, explore)[:2]
        """The selected algorithm's, and each other's."""
        self._written: dict[str, Any] = {}

    def _model_for(self, publisher: str) -> Path | None:
        if not self._models.is_dir():
            return self._models
        plain = "/" not in publisher and "\0" not in publisher and len(publisher.encode()) < 250
        stems = [file_stem(publisher), *[publisher] * plain]
        return next(filter(Path.is_file, (self._models / f"{stem}.json" for stem in stems)), None)

    def _weighted(self, model: Path, selected: str) -> Record:
        data = _load(model, self._algorithms)
        groups = [
            group
            | {"modelWeight": self.weights[str(group["modelVersion"]).lower() != selected.lower()]}
            for group in data["modelGroups"]
        ]
        return data | {
            "floorsSchemaVersion": 2,
            "modelTimestamp": int(time.time()),
            "modelGroups": [group for group in groups if group["modelWeight"]],
        }

    def check_all(self) -> Iterator[str]:
        """Refuse an unusable model before any file is written; give warnings for the rest."""
        top, each = self.weights
        explored = 1 - top / (top + each * (len(self._algorithms) - 1))
        if abs(explored - self._explore) > 1e-9:
            yield f"whole weights up to 100 come nearest to --explore with {explored:.2%}"
        if not each:
            yield "with no exploring, the other algorithms get no traffic and can never be seen to win"
        folder = self._models.is_dir()
        for model in sorted(self._models.glob("[!.]*.json")) if folder else [self._models]:
            groups = _load(model, self._algorithms)["modelGroups"]
            for size, most, what in (
                (len(_encode(self._weighted(model, self._algorithms[0]))), _MOST_BYTES, "bytes"),
                (max(len(group["values"]) for group in groups), _MOST_RULES, "rules in a group"),
                (
                    max(len(group["schema"]["fields"]) for group in groups),
                    _MOST_FIELDS,
                    "schema fields",
                ),
            ):
                if size > most:
                    yield f"{model} has {size:,} {what}; by default Prebid Server takes {most:,}"

    def publish(self, publisher: str, selected: str) -> bool:
        """False if the publisher has no model."""
        if model := self._model_for(publisher):
            content = _encode(self._weighted(model, selected))
            with replacing(self._out / f"{file_stem(publisher)}.json") as stream:
                stream.write(content)
        return model is not None

    def keep_current(self, publisher: str, selected: str) -> None:
        """For a stream, which a model that is being edited must not stop."""
        try:
            model = self._model_for(publisher)
            now = model and (selected, model.stat().st_mtime_ns)
            if self._written.get(publisher, ()) != now:
                self._written[publisher] = now
                if not self.publish(publisher, selected):
                    log.warning("%s has no model in %s", publisher, self._models)
        except (InputError, FileNotFoundError) as error:
            log.warning("the floors file of %s stays as it was: %s", publisher, error)


def publish_run(folder: Path, models: Path, out: Path, explore: float) -> str:
    run = Run(folder)
    if out.resolve() in (folder.resolve(), folder.resolve() / "selection"):
        raise InputError(
            f"{out} holds the run's own files; the floors files need a folder of their own"
        )
    floors = Floors(models, out, explore, run.settings.algorithms)
    warnings = list(floors.check_all())
    selected = {lift["publisher"]: lift["selected"] for lift in latest_lifts(run.records("lift"))}
    without = [name for name, algorithm in selected.items() if not floors.publish(name, algorithm)]
    if without and len(without) == len(selected):
        raise InputError(
            f"{models} has a model for no publisher; {without[0]}'s would be {file_stem(without[0])}.json"
        )
    if without:
        warnings.append(
            f"{len(without):,} publishers have no model, such as {without[0]}, and got no file"
        )
    top, each = floors.weights
    lines = [
        f"Wrote {len(selected) - len(without):,} floors files to {out}. The selected algorithm has "
        f"weight {top}, and each other {each}.",
        *(f"Warning: {warning}." for warning in warnings),
    ]
    return "\n".join(printable(line, 1000) for line in lines)
