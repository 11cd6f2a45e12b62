"""Pins and restarts while the history, the pin file or the models cannot be used."""

import asyncio
import json
import os
import threading
from dataclasses import replace
from pathlib import Path

import pytest
from aiohttp.test_utils import make_mocked_request

from ftbi.connectors import storage
from ftbi.prebid.routes.public import PublicRoutes
from ftbi.schemas.errors import InputError
from tests.support.drivers import Serve, Stream, dictate_shares
from tests.support.logs import save
from tests.support.services.memory_bucket import MemoryBucket
from tests.support.serving import FakeClock, full_disk, recorded, weights_in
from tests.support.simulations.closed_loop import model
from tests.support.streaming import until

NEWS, GAMES, UNKNOWN = "news.example", "games.example", "unknown.example"
LEARNED = {NEWS: 0.1, GAMES: 0.8}


@pytest.fixture
def clock(monkeypatch):
    dictate_shares(monkeypatch)
    return FakeClock(monkeypatch)


@pytest.fixture(params=["one model", "own models"])
def models(request, tmp_path):
    if request.param == "one model":
        return save(tmp_path / "in/models.json", json.dumps(model()))
    for name in (NEWS, GAMES, UNKNOWN):
        save(tmp_path / f"in/models/{name}.json", json.dumps(model()))
    return tmp_path / "in/models"


def started(kind, models, tmp_path, out=None):
    driver = kind(models, out or tmp_path / "out", pin=tmp_path / "in/pin.json")
    driver.publish(LEARNED)
    return driver


def pin(driver, clock, text):
    """Then the rounds of the background tasks that follow it."""
    clock.advance(10)
    os.utime(save(Path(driver.pin), text), (clock.now, clock.now))
    driver.publish({})
    clock.advance(10)
    if isinstance(driver, Serve):
        driver.service.publisher.serve_unrecorded_pins()


def assert_recorded(driver, *served):
    for name, file in served:
        (found,) = {*recorded(driver.out, file["modelTimestamp"], name)}
        assert {group.model: group.weight for group in found.groups} == weights_in(file)


def test_on_a_full_disk_only_a_pin_is_served_and_it_is_recorded_later(models, tmp_path, clock):
    driver, served = started(Serve, models, tmp_path), []
    before = {name: driver.file(name) for name in (NEWS, GAMES, UNKNOWN)}
    with full_disk():
        driver.publish({NEWS: 0.9})
        assert driver.file() == before[NEWS]
        pin(driver, clock, '{"*": "a1", "games.example": "a2"}')
        served += [(name, driver.file(name)) for name in before]
        assert [[*weights_in(file)] for _, file in served] == [["a1"], ["a2"], ["a1"]]
        assert "not yet recorded" in str(driver.service.publisher.problems())
        driver.start()
        assert [(name, driver.file(name)) for name in before] == served
        pin(driver, clock, '{"unknown.example": "a2"}')
        served.append((UNKNOWN, driver.file(UNKNOWN)))
        assert weights_in(served[-1][1]) == {"a2": 100} and driver.file() == before[NEWS]
        pin(driver, clock, "{}")
        assert {name: driver.file(name) for name in before} == before
    driver.publish(LEARNED)
    assert not driver.service.publisher.problems()
    now = [(name, driver.file(name)) for name in before]
    assert [weights_in(file) for _, file in now] == [*map(weights_in, before.values())]
    assert_recorded(driver, *before.items(), *served, *now)


def test_a_stream_writes_a_pin_that_its_history_cannot_take(models, tmp_path, clock):
    before = (driver := started(Stream, models, tmp_path)).file(GAMES)
    with full_disk("history"):
        driver.publish({GAMES: 0.3})
        pin(driver, clock, '{"news.example": "a1"}')
        pinned = driver.file()
        assert weights_in(pinned) == {"a1": 100} and driver.file(GAMES) == before
    pin(driver, clock, "{}")
    assert_recorded(driver, (NEWS, pinned), (NEWS, driver.file()))


def test_with_no_history_to_read_it_starts_only_for_a_pin(models, tmp_path, clock):
    before = (driver := started(Serve, models, tmp_path)).file(GAMES)
    good = (head := next((tmp_path / "out").rglob("head.json.gz"))).read_bytes()
    head.write_bytes(good[:-9])
    with pytest.raises(InputError, match=r"head\.json\.gz is damaged"):
        driver.start()
    save(Path(driver.pin), '{"news.example": "a1"}')
    driver.start()
    pinned = driver.file()
    assert weights_in(pinned) == {"a1": 100}
    assert driver.service.publisher.lookup(GAMES) is None
    head.write_bytes(good)
    driver.publish(LEARNED)
    assert driver.file(GAMES) == before
    assert_recorded(driver, (NEWS, pinned))


@pytest.mark.parametrize("kind", [Serve, Stream])
@pytest.mark.parametrize("text", ["", '{"news.example": "a1",', '{"news.example": "typo"}'])
def test_a_broken_pin_file_keeps_its_pins_through_a_restart(kind, text, models, tmp_path, clock):
    pin(driver := started(kind, models, tmp_path), clock, '{"news.example": "a1"}')
    pinned = driver.file()
    save(Path(driver.pin), text)
    driver.start()
    driver.publish({NEWS: 0.2, GAMES: 0.3})
    assert driver.file() == pinned and weights_in(driver.file(GAMES)) == {"a1": 30, "a2": 70}
    assert "the pin file cannot be used" in str(driver.problems())
    pin(driver, clock, "{}")
    assert weights_in(driver.file()) == {"a1": 20, "a2": 80} and not driver.problems()


@pytest.mark.parametrize("kind", [Serve, Stream])
def test_broken_models_are_taken_from_the_history_at_a_restart(kind, models, tmp_path, clock):
    before = (driver := started(kind, models, tmp_path)).file()
    save(models / f"{NEWS}.json" if models.is_dir() else models, "{")
    driver.start()
    driver.publish(LEARNED)
    assert driver.file() == before and "is not valid JSON" in str(driver.problems())
    pin(driver, clock, '{"*": "a2"}')
    assert weights_in(driver.file()) == {"a2": 100}
    with pytest.raises(InputError, match="is not valid JSON"):
        kind(models, tmp_path / "new")


def test_a_pinned_model_that_was_removed_is_served_after_a_restart(models, tmp_path, clock):
    pin(driver := started(Serve, models, tmp_path), clock, '{"*": "a2"}')
    pinned = driver.file()
    for path in models.iterdir() if models.is_dir() else [models]:
        save(path, json.dumps(model(["a1", "a3"])))
    driver.settings = replace(driver.settings, split=True)
    driver.start()
    assert driver.file() == pinned and "a pinned model is missing" in str(driver.problems())


def test_while_the_bucket_hangs_no_request_waits_and_a_pin_is_served(tmp_path, monkeypatch):
    def get():
        request = make_mocked_request("GET", f"/floors/{NEWS}.json")
        return json.loads(asyncio.run(PublicRoutes(driver.service).handle(request)).body)

    dictate_shares(monkeypatch)
    monkeypatch.setattr(asyncio, "wait", None)
    models, answers = save(tmp_path / "in/models.json", json.dumps(model())), threading.Event()
    with MemoryBucket().mounted() as bucket:
        before = (driver := started(Serve, models, tmp_path, bucket.path)).file()
        bucket.before_request = lambda *_: answers.wait()
        driver.reader.selections[NEWS] = driver.reader.selections[NEWS] | {"shares": (0.9, 0.1)}
        with driver.service.running():
            until(driver.service.publisher._lock.locked)
            assert get() == before
            storage.put(driver.pin, b'{"*": "a2"}')
            pinned = until(lambda: weights_in(file := get()) == {"a2": 100} and file)
            answers.set()
            until(lambda: not driver.problems())
        driver.service.publisher.refresher.join()
        found = recorded(driver.out, pinned["modelTimestamp"])
        assert ["a2"] in [[group.model for group in file.groups] for file in found]


def test_a_reload_sees_an_edit_that_kept_its_size_and_time(tmp_path, clock):
    models = save(tmp_path / "in/models.json", text := json.dumps(model()))
    driver, status = started(Serve, models, tmp_path), models.stat()
    os.utime(save(models, text.replace("banner", "native")), ns=(0, status.st_mtime_ns))
    driver.publish({})
    assert b"banner" in driver.content()
    driver.service.publisher.reload()
    driver.publish({})
    assert b"native" in driver.content()
