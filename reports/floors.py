"""Prebid floors files whose weights follow the selection."""

import json
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..schemas.atomic import replacing
from ..schemas.errors import InputError
from ..schemas.names import file_stem, printable
from ..schemas.records import Record
from .floors_models import load_model, model_warnings
from .folder import Run, latest_lifts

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

    def _weighted(self, data: Record, selected: str) -> Record:
        stamp, groups = {"modelTimestamp": int(time.time())}, []
        for group in data["modelGroups"]:
            # One weight of 0 would make the server drop the whole file.
            if weight := self.weights[group["modelVersion"].lower() != selected.lower()]:
                # In Prebid.js a group's own timestamp hides the file's.
                own = stamp if "modelTimestamp" in group else {}
                groups.append(group | own | {"modelWeight": weight})
        return data | stamp | {"floorsSchemaVersion": 2, "modelGroups": groups}

    def check_all(self) -> Iterator[str]:
        """Refuse an unusable model before any file is written; give warnings for the rest."""
        top, each = self.weights
        explored = 1 - top / (top + each * (len(self._algorithms) - 1))
        if abs(explored - self._explore) > 1e-9:
            yield f"whole weights up to 100 come nearest to --explore with {explored:.2%}"
        if not each:
            yield "with no exploring, the other algorithms get no traffic and can never win"
        folder = self._models.is_dir()
        for model in sorted(self._models.glob("[!.]*.json")) if folder else [self._models]:
            data = load_model(model, self._algorithms)
            size = len(_encode(self._weighted(data, self._algorithms[0])))
            yield from (f"{model} {warning}" for warning in model_warnings(data, size))

    def publish(self, publisher: str, selected: str) -> bool:
        """False if the publisher has no model."""
        if model := self._model_for(publisher):
            content = _encode(self._weighted(load_model(model, self._algorithms), selected))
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
        except (InputError, OSError) as error:
            if not isinstance(error, InputError):  # This may pass with no change to the model.
                self._written.pop(publisher, None)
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
            f"{models} has a model for no publisher; {without[0]}'s would be "
            f"{file_stem(without[0])}.json"
        )
    if without:
        warnings.append(
            f"no model, so no file, for {len(without):,} of the publishers, such as {without[0]}"
        )
    (top, each), files = floors.weights, len(selected) - len(without)
    lines = [
        f"Wrote {files:,} floors file{'s' * (files != 1)} to {out}. The selected algorithm has "
        f"weight {top}, and each other {each}.",
        *(f"Warning: {warning}." for warning in warnings),
    ]
    return "\n".join(printable(line, 1000) for line in lines)
