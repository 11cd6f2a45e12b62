"""How a publisher's traffic is to be divided now: by its pin, by its selection, or evenly."""

import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..engine.shares import forgotten_at, shares_of
from ..schemas.errors import InputError
from ..schemas.records import Selection
from ..schemas.settings import Settings
from ..schemas.times import SECOND
from .editions import Edition
from .models import Model
from .watched import Models, Pins
from .weights import Weights, weights, whole_weights

SERVED_FOR = 300 * SECOND
"""A file is taken to stay in force for --delay, or so long: the least that Prebid Server waits."""
RECKON_EVERY = 30.0
"""Seconds after which shares are worked out again, since a forecast's move with the clock."""


class _Reckoned(NamedTuple):
    selection: Selection
    model: Model
    weights: Weights
    until: float


class Traffic:
    """`settings` is None while there are no results. `explore` is None unless the user gave it."""

    def __init__(
        self, models: str, pin: str | None, explore: float | None, settings: Settings | None
    ) -> None:
        self.settings, self._explore = settings, explore
        self.models = Models(models, settings and settings.algorithms)
        self.pins = Pins(pin, self.models.algorithms)
        self._reckoned: dict[str, _Reckoned] = {}
        if explore and explore > 1 - 1 / len(self.models.algorithms) + 1e-9:
            raise InputError(
                "--explore would leave the selected algorithm less traffic than the others"
            )

    def refresh_models(self) -> None:
        self.models.refresh(self.settings and self.settings.algorithms)

    def refresh_pins(self) -> None:
        self.pins.refresh(self.models.algorithms)

    def problems(self) -> list[str]:
        parts = ("models", self.models.problems), ("pin file", self.pins.problems)
        return [f"the {part} cannot be used: {why}" for part, some in parts for why in some[:5]]

    def warnings(self) -> Iterator[str]:
        if self._explore == 0:
            yield "with no exploring, the other algorithms get no traffic and can never win"
        elif self._explore:
            found = weights(len(self.models.algorithms), 0, self._explore)
            if abs((explored := 1 - found[0] / sum(found)) - self._explore) > 1e-9:
                yield f"whole weights up to 100 come nearest to --explore with {explored:.2%}"
        yield from self.models.warnings()

    def given_up(self, selections: Mapping[str, Selection]) -> list[str]:
        """A warning, if any forecast is too old to be used."""
        now, settings = time.time() * SECOND, self.settings
        old = [
            selection
            for selection in selections.values()
            if settings and selection["forecast"] and now >= forgotten_at(selection, settings)
        ]
        return [
            f"{len(old):,} of the publishers get an even split, as their forecasts are over 90 "
            f"days old; {some['publisher']}'s last auction was on {some['timestamp']:%Y-%m-%d}"
            for some in old[:1]
        ]

    def weights(
        self, publisher: str | None, model: Model, selection: Selection | None, held: Edition | None
    ) -> Weights:
        """In the model's order. With no selection, those of `held` stay, unless it was pinned."""
        if (pin := self.pins.of(publisher)) in model.keys:
            return tuple(100 * (key == pin) for key in model.keys)
        if selection and (found := self._selected(selection, model)):
            return found
        if held and held.weights.keys() == {*model.keys}:
            return tuple(held.weights[key] for key in model.keys)
        return model.even

    def _selected(self, selection: Selection, model: Model) -> Weights | None:
        """None if the model is from before the algorithms changed."""
        known, settings = self._reckoned.get(selection["publisher"]), self.settings
        now = time.monotonic()
        if known and known.selection is selection and known.model is model and now < known.until:
            return known.weights
        keys = [name.lower() for name in settings.algorithms] if settings else []
        if not settings or {*keys} != {*model.keys}:
            return None
        at = int(time.time() * SECOND)
        until = at + max(SERVED_FOR, settings.delay_micros)
        try:
            with np.errstate(all="raise", under="ignore"):
                shares = shares_of(selection, settings, at, until, self._explore)
            by_key = dict(zip(keys, whole_weights(tuple(map(float, shares))), strict=True))
        except Exception as error:  # The record is anybody's JSON, and may fail in any way.
            whose = f"the forecast for {selection['publisher']}"
            raise InputError(f"{whose} is damaged, or is a newer release's ({error})") from None
        found = tuple(by_key[key] for key in model.keys)
        self._reckoned[selection["publisher"]] = _Reckoned(
            selection, model, found, now + RECKON_EVERY
        )
        return found
