"""Each publisher's traffic allocation: by its pin, by its selection, or an even split."""

import time
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..engine.shares import expires_at, shares_by_segment
from ..learners.policy import policy_named
from ..schemas.errors import InputError
from ..schemas.records import Selection
from ..schemas.segments import key_label, key_of, split_key
from ..schemas.settings import Settings
from ..schemas.times import DAY, SECOND
from .history import FloorsHistory
from .holdout import check_holdout, with_holdout
from .model_store import ModelStore
from .models import Model, logged_names
from .pins import PinFile
from .weights import Weights, leader_weights, whole_weights

_MIN_FETCH_PERIOD = 300 * SECOND
"""Prebid Server's minimum. A file is assumed to stay in use for this or --delay, if longer."""
WEIGHTS_TTL = 30.0
"""Seconds for which weights are cached, since a policy's shares can depend on the time of day."""


class InvalidSelection(InputError):
    pass


class CachedWeights(NamedTuple):
    selections: Sequence[Selection]
    model: Model
    weights: dict[str | None, Weights]
    """By segment; None has the publisher's."""
    expires_at: float


def _check_shares(explore: float | None, holdout: float, path: str, model: Model) -> None:
    check_holdout(path, model, holdout)
    if explore and explore > 1 - 1 / len(model.names) + 1e-9:
        raise InputError(
            f"{path}: with {len(model.names)} groups, --explore would leave the selected algorithm "
            "less traffic than the others"
        )


class TrafficAllocator:
    """`settings` is None while there are no results. `explore` is None unless the user set it.

    A service passes its `history`, so that a broken file does not keep it from starting again.
    """

    def __init__(
        self,
        models: str,
        pin: str | None,
        explore: float | None,
        settings: Settings | None,
        holdout: float = 0,
        history: FloorsHistory | None = None,
    ) -> None:
        self.settings, self._explore, self.holdout = settings, explore, holdout
        self.models = ModelStore(models, settings, partial(_check_shares, explore, holdout))
        self.pins = PinFile(pin, self.models.algorithms)
        self._cache: dict[str, CachedWeights] = {}
        if history:
            self.restore(history)
        elif problems := self.models.problems or self.pins.problems:
            raise InputError(problems[0])

    def restore(self, history: FloorsHistory) -> None:
        """For files that cannot be used, takes the last good models and pins from the history."""
        if self.models.problems or self.pins.problems:
            self.models.restore(recorded := history.last_recorded())
            if self.pins.problems and recorded:
                self.pins.restore({owner: v.pin for owner, v in recorded.items() if v.pin})
            self.refresh_pins()  # It may only have named a model that has now been restored.

    def refresh_models(self) -> None:
        self.models.refresh(self.settings, {*self.pins.pinned.values()})

    def refresh_pins(self) -> None:
        self.pins.refresh(self.models.algorithms)

    def model(self, publisher: str | None) -> Model | None:
        return self.models.get(publisher, self.pins.get(publisher))

    def problems(self) -> list[str]:
        parts = ("models", self.models.problems), ("pin file", self.pins.problems)
        unusable = [f"the {part} cannot be used: {why}" for part, each in parts for why in each[:5]]
        return [*unusable, *self._missing_pins()]

    def _missing_pins(self) -> Iterator[str]:
        """A pinned model may have been removed, or be one that only other publishers have."""
        store, pins = self.models, self.pins
        publishers = store.publishers() if store.is_folder and pins.pinned else pins.pinned
        missing = sorted(
            (pin in (self.model(publisher) or model).keys, publisher, pin)
            for publisher in publishers
            if (pin := pins.get(publisher)) and (model := store.get(publisher))
            if pin not in model.keys
        )
        for is_kept, group in groupby(missing, lambda found: found[0]):
            (_, publisher, pin), *others = group
            problem = (
                f"a pinned model is missing: the models of {key_label(publisher)} lack {pin}, so "
            )
            problem += "its floors stay until the pin ends" if is_kept else "it is not pinned"
            yield problem + f"; the same goes for {len(others):,} more" * bool(others)

    def warnings(self) -> Iterator[str]:
        if (explore := self._explore) == 0:
            yield "with no exploring, the other algorithms get no traffic and can never win"
        elif explore:
            for groups in sorted(self.models.group_counts):
                weights = leader_weights(groups, 0, explore)
                if abs((explored := 1 - weights[0] / sum(weights)) - explore) > 1e-9:
                    yield f"whole weights up to 100 come nearest to --explore with {explored:.2%}"
        if self.settings:
            yield from self.pins.warnings(self.settings.segment)
        yield from self.models.warnings()
        yield from self._missing_pins()

    def selection_warnings(self, selections: Mapping[str, Selection]) -> Iterator[str]:
        """About pins that match no selection, and selections older than the policy's state TTL."""
        if (settings := self.settings) is None:
            return
        yield from self.pins.unmatched_warnings(selections)
        now = time.time() * SECOND
        if expired := [s for s in selections.values() if now >= expires_at(s, settings)]:
            days, example = policy_named(settings.policy).state_ttl / DAY, expired[0]
            keys = "segments" if settings.segment else "publishers"
            yield (
                f"{len(expired):,} of the {keys} get an even split, as their selections are "
                f"over {days:g} days old; {key_label(key_of(example))}'s last auction was on "
                f"{example['timestamp']:%Y-%m-%d}"
            )

    def weights(
        self,
        key: str | None,
        model: Model,
        selections: Sequence[Selection],
        fallback: Mapping[str, int] | None = None,
    ) -> Weights:
        """Returns weights in the model's order. `selections` are all those of the key's publisher.

        Without a pin or a usable selection, `fallback` applies if it gives every algorithm some
        traffic. So the weights of a removed pin are never carried over.
        """
        if (pin := self.pins.get(key)) in model.keys:
            return tuple(100 * (name == pin) for name in model.keys)
        by_segment = self._selection_weights(selections, model) if selections else {}
        weights = by_segment.get(split_key(key or "")[1]) or by_segment.get(None)
        if not weights and fallback and fallback.keys() == {*model.keys}:
            weights = tuple(fallback[name] for name in model.keys)
        return with_holdout(model, weights or model.even_weights, self.holdout)

    def _selection_weights(
        self, selections: Sequence[Selection], model: Model
    ) -> dict[str | None, Weights]:
        """The model decides which algorithms run. Groups with one alias divide its share."""
        publisher, settings, now = selections[0]["publisher"], self.settings, time.monotonic()
        hit = self._cache.get(publisher)
        if hit and hit.model is model and now < hit.expires_at:
            if hit.selections is not selections and hit.selections == selections:
                hit = self._cache[publisher] = hit._replace(selections=selections)
            if hit.selections is selections:
                return hit.weights
        if not settings:
            return {}
        at = int(time.time() * SECOND)
        until = at + max(_MIN_FETCH_PERIOD, settings.delay_micros)
        try:
            known = dict.fromkeys(name for each in selections for name in each["algorithms"])
            names = logged_names(model.names, settings, tuple(known))
            running = [*dict.fromkeys(names)]
            with np.errstate(all="raise", under="ignore"):
                found = shares_by_segment(selections, settings, at, until, self._explore, running)
            places = [(running.index(name), names.count(name)) for name in names]
            weights = {
                segment: whole_weights(tuple(float(shares[k]) / count for k, count in places))
                for segment, shares in found.items()
            }
        except Exception as error:  # The record is unvalidated JSON, so it can fail in any way.
            raise InvalidSelection(
                f"the selection for {publisher} is damaged, or is from a newer release ({error})"
            ) from None
        self._cache[publisher] = CachedWeights(selections, model, weights, now + WEIGHTS_TTL)
        return weights
