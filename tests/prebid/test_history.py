"""The floors history: its size, pruning, crashes, concurrent writers and damage."""

import gzip
import itertools
import json
import random
import shutil
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import timedelta

import pytest

from ftbi.connectors.floors_history import draft, segments
from ftbi.connectors.published_floors import PublishedFloors, _index
from ftbi.formats.errors import TransientReadError
from ftbi.formats.prebid.shares import parse_floors
from ftbi.formats.published import Draw
from ftbi.prebid.history import FloorsHistory
from ftbi.prebid.models import Model
from ftbi.schemas.errors import InputError
from tests.support.drivers import DRIVERS, Floors, Serve, Stream, dictate_shares, disk_use
from tests.support.logs import ftbi, save
from tests.support.services.memory_bucket import MemoryBucket
from tests.support.serving import FakeClock, recorded, weights_in
from tests.support.simulations.closed_loop import model
from tests.support.streaming import STORED

NEWS, HOUR, DAY = "news.example", 3600, 86400
each_driver = pytest.mark.parametrize("kind", DRIVERS)


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    dictate_shares(monkeypatch)
    return FakeClock(monkeypatch)


@pytest.fixture
def models(tmp_path):
    return save(tmp_path / "models.json", json.dumps(model()))


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def memory():
    with MemoryBucket().mounted() as bucket:
        yield bucket


@pytest.fixture
def small_segments(monkeypatch):
    monkeypatch.setattr(draft, "SEGMENT_VERSIONS", 3)


def test_the_files_in_force_are_found_across_segments(models, out, clock, small_segments):
    driver, start = Serve(models, out), clock.now
    for hour in range(12):
        driver.publish({NEWS: (hour + 1) / 20} if hour >= 2 else {})
        clock.advance(HOUR)
    published = PublishedFloors.of(str(out))
    for hour in range(12):
        since, until = ((start + hour * HOUR + n) * 10**6 for n in (600, 3000))
        _, file = published.in_force(NEWS, since, until)[-1]
        weights = [group.weight for group in file.groups]
        assert weights[0] / sum(weights) == pytest.approx((hour + 1) / 20 if hour >= 2 else 0.5)
    assert published.in_force(NEWS, 0, (start - 1) * 10**6) == []


def edited(floor):
    data = model()
    data["modelGroups"][1] |= {"default": floor, "modelTimestamp": 1}
    return json.dumps(data)


def is_found(out, content, publisher=NEWS):
    """Anything but the exact file or nothing would give a wrong share."""
    file = parse_floors(content)
    found = {*recorded(out, file.timestamp, publisher)}
    assert found <= {file}
    return bool(found)


@each_driver
def test_a_hundred_versions_take_under_one_request(kind, models, memory, clock):
    driver, names = kind(models, memory.path), [f"p{n}.example" for n in range(400)]
    for share in (0.2, 0.7, 0.4):
        clock.advance(300)
        driver.publish(dict.fromkeys(names, share))
        assert weights_in(driver.file(names[-1]))["a1"] == 100 * share
    assert len(memory.history_requests()) <= 3 * len(names) / 100


def test_a_version_takes_under_70_bytes_even_if_each_comes_alone(models, out, clock):
    driver, rng = Serve(models, out), random.Random(0)
    for number in range(500):
        clock.advance(60)
        driver.publish({f"p{number % 7}.example": rng.randrange(5, 45) / 100 + number % 2 / 2})
    size, files = disk_use(out / "history")
    assert driver.service.publisher.change_count > 500 and size < 70 * 500 and files <= 6


@pytest.mark.parametrize("kind", [Stream, Serve])
def test_a_trickle_of_changes_shares_a_write_but_a_pin_never_waits(
    kind, models, memory, clock, tmp_path
):
    driver = kind(models, memory.path, pin=tmp_path / "pin.json")
    driver.publish(dict.fromkeys(names := [f"p{n}" for n in range(300)], 0.2))
    memory.requests.clear()
    for name in names[:8]:
        clock.advance(1)
        driver.publish({name: 0.8})
    assert len(memory.history_requests()) == 1 and weights_in(driver.file("p7"))["a1"] == 20
    clock.advance(3)
    driver.publish({})
    assert len(memory.history_requests()) == 2 and weights_in(driver.file("p7"))["a1"] == 80
    save(tmp_path / "pin.json", '{"p9": "a2"}')
    driver.publish({})
    assert weights_in(driver.file("p9")) == {"a2": 100}


def test_each_model_is_stored_once(models, out, clock, small_segments):
    driver = Floors(models, out)
    for floor in (1, 2, 2, 2, 2, 2, 1, 2):
        save(models, edited(floor))
        driver.publish(dict.fromkeys((NEWS, "other"), random.Random(clock.now).random()))
        assert is_found(out, driver.content())
        clock.advance(HOUR)
    stored = b"".join(gzip.decompress(path.read_bytes()) for path in out.rglob("*.gz"))
    assert stored.count(b"modelGroups") == 2 and segments.list_closed(f"{out}/history")


@each_driver
def test_small_changes_wait_until_they_add_up_or_for_an_hour(kind, models, out, clock):
    driver, served = kind(models, out), []
    for seconds, share in ((0, 30), (60, 31), (60, 32), (60, 33), (60, 34), (HOUR, 34), (-DAY, 35)):
        clock.advance(seconds)
        driver.publish({NEWS: share / 100})
        served.append(weights_in(driver.file())["a1"])
    assert served == [30, 30, 30, 33, 33, 34, 35]


@each_driver
def test_no_edit_and_no_pin_is_too_small(kind, models, out, clock, tmp_path):
    driver = kind(models, out, pin=(pin := tmp_path / "pin.json"))
    files = []
    for path, text in (
        *((pin, "{}"), (pin, '{"*": "a1"}'), (pin, "{}"), (models, edited(7))),
        (models, json.dumps(model() | {"modelGroups": model()["modelGroups"][::-1]})),
    ):
        clock.advance(1)
        save(path, text)
        driver.publish({NEWS: 0.99})
        files.append(driver.content())
    assert len({*files}) == 5 and all(is_found(out, file) for file in files)


@each_driver
@pytest.mark.parametrize("segment_versions", [3, 10_000])
def test_pruning_keeps_what_was_in_force_in_the_period(
    kind, segment_versions, models, memory, clock, monkeypatch
):
    monkeypatch.setattr(draft, "SEGMENT_VERSIONS", segment_versions)
    driver, files = kind(models, out := memory.path, keep=timedelta(days=5)), []
    driver.publish({"idle": 0.1, "slow": 0.1})
    idle, slow = driver.content("idle"), driver.content("slow")
    for day in range(20):
        clock.advance(DAY)
        if day == 16:
            save(models, edited(1))
        driver.publish({NEWS: 0.1 + day % 2 * 0.5})
        files.append(driver.content())
    found = [is_found(out, file) for file in files]
    # The file of day 13 was replaced exactly five days ago. A segment goes as a whole.
    assert all(found[13:]) and not any(found[: 13 if segment_versions > 3 else 6])
    assert is_found(out, idle, "idle") and is_found(out, slow, "slow")

    for share in (0.3, 0.3):
        driver.publish({"idle": share, "slow": share})
        clock.advance(6 * DAY)
    assert not is_found(out, idle, "idle") and is_found(out, driver.content("idle"), "idle")
    assert [key.split("/")[2] for key in memory.objects if "history" in key].count("models") == 1
    assert not segments.list_closed(f"{out}/history")


def test_a_clock_that_goes_back_prunes_nothing_early(models, out, clock):
    driver, files = Floors(models, out, keep=timedelta(days=2)), []
    for seconds, share in ((0, 0.1), (-30 * DAY, 0.5), (0, 0.9), (31 * DAY, 0.9)):
        clock.advance(seconds)
        driver.publish({NEWS: share})
        files.append(driver.content())
    assert len({*files}) == 3 and all(is_found(out, file) for file in files)


def test_a_version_that_another_server_still_hands_out_is_kept(models, out, clock):
    one, other = Serve(models, out), Serve(models, out, keep=timedelta(days=1))
    one.publish({NEWS: 0.1})
    content = one.content()
    for hour in range(40):
        clock.advance(HOUR)
        other.publish({NEWS: 0.5 + hour % 2 * 0.3})
        one.publish({})
    assert one.content() == content and is_found(out, content)


def test_a_pin_does_not_wait_for_pruning(models, memory, clock, tmp_path):
    driver = Serve(models, memory.path, pin=tmp_path / "pin.json", keep=timedelta(1))
    driver.publish({NEWS: 0.1})
    served = []

    def pin_meanwhile(method, key):
        if method == "LIST" and segments.SEGMENTS in key and not served:
            save(tmp_path / "pin.json", '{"*": "a1"}')
            driver.service.publisher.refresh()
            assert not driver.service.publisher._lock.locked()
            driver.service.publish()
            served.append(driver.content())

    clock.advance(DAY)
    memory.before_request = pin_meanwhile
    driver.service.publisher.maintain()
    assert weights_in(json.loads(served[0])) == {"a1": 100} and is_found(memory.path, served[0])


class Killed(BaseException):
    pass


def test_a_kill_before_any_request_loses_nothing_that_could_be_fetched(
    models, clock, small_segments
):
    """The last run closes a segment, stores a model, writes a floors file and prunes."""

    def kill(*_):
        if len(bucket.requests) > allowed:
            raise Killed

    with MemoryBucket().mounted() as bucket:
        driver = Floors(models, out := bucket.path, keep=timedelta(days=3))
        for day in range(9):
            save(models, edited(day))
            clock.advance(DAY)
            driver.publish({NEWS: 0.1 + day % 2 * 0.5})
        objects, old, began = {**bucket.objects}, driver.content(), clock.now
        save(models, edited(99))
        for allowed in itertools.count():  # noqa: B007
            bucket.objects, bucket.requests, bucket.before_request = {**objects}, [], kill
            clock.now = began + 2 * DAY
            try:
                driver.publish({NEWS: 0.3})
                break
            except Killed:
                bucket.before_request = lambda *_: None
            assert is_found(out, old) and is_found(out, in_force := driver.content())
            clock.advance(9 * DAY)
            driver.publish({NEWS: 0.8})
            assert is_found(out, in_force) and is_found(out, driver.content())
            clock.advance(9 * DAY)
            driver.publish({NEWS: 0.8})
            assert len(bucket.objects) == 3, "the floors file, the head and one pack"
    steps = {(method, key.split("/")[2]) for method, key in bucket.history_requests()}
    assert {*itertools.product(("PUT", "DELETE"), ("models", "segments"))} <= steps


def test_a_pruner_cannot_delete_a_model_that_a_writer_is_about_to_use(models, memory, clock):
    writer, pruner = Stream(models, memory.path), Floors(models, memory.path, keep=timedelta(1))
    writer.publish({NEWS: 0.1})

    def prune_before_the_commit(method, key):
        if (method, key) == ("PUT", f"history/{segments.HEAD}"):
            memory.before_request = lambda *_: None
            pruner.publish({})

    memory.before_request = prune_before_the_commit
    save(models, edited(1))
    clock.advance(60)
    writer.publish({NEWS: 0.1})
    assert any(method == "DELETE" for method, _ in memory.requests)
    assert writer.file()["modelGroups"][1]["default"] == 1
    assert is_found(memory.path, writer.content())


def test_writers_that_race_on_a_disk_lose_no_version(out, small_segments):
    def write(first):
        history, source = FloorsHistory(str(out)), Model(model())
        weights = ((first + n, 50) for n in range(12))
        return [history.record({NEWS: (source, each)}, {})[NEWS] for each in weights]

    with ThreadPoolExecutor(3) as pool:
        versions = [*itertools.chain(*pool.map(write, (1, 21, 41)))]
    assert len({version.timestamp for version in versions}) == 36
    assert all(is_found(out, version.content) for version in versions)


def test_a_reader_follows_a_writer_without_rescanning_or_growing(
    models, memory, clock, small_segments
):
    (driver := Stream(models, memory.path)).publish({NEWS: 0.9})
    lookup = PublishedFloors.of(memory.path)
    for number in range(12):
        clock.advance(60)
        driver.publish({NEWS: 0.1 + number % 2 * 0.5})
        draw = Draw("", NEWS, "", None, (file := parse_floors(driver.content())).timestamp)
        memory.requests.clear()
        assert {*lookup.files_for([draw])[draw]} == {file}
        assert not number or memory.requests == [("GET", f"history/{segments.HEAD}")]
        assert lookup.files_for([unknown := draw._replace(model_timestamp=number)]) == {unknown: []}
    assert len(_index(lookup.folders, lookup.run)._by_time) == 1
    assert lookup.newest() == file


def test_a_site_that_fetches_another_publishers_file_is_matched(models, out):
    (driver := Serve(models, out)).publish({NEWS: 0.1, "sport.example": 0.1})
    assert is_found(out, driver.content(), "www.news.example")
    driver.publish({NEWS: 0.7})
    assert not is_found(out, driver.content(), "sport.example")


@pytest.mark.parametrize("part", ["head.json.gz", "segments/*", "models/*"])
def test_a_damaged_file_is_named_and_deleting_it_repairs_the_history(
    part, models, out, clock, small_segments
):
    driver, files = Serve(models, out), []
    for share in (0.1, 0.2, 0.3, 0.4, 0.6, 0.7):
        clock.advance(60)
        driver.publish({NEWS: share})
        files.append(driver.content())
    (path,) = (out / "history" / segments.FOLDER).glob(part)
    good = path.read_bytes()
    flips = (good[:at] + bytes([good[at] ^ 4]) + good[at + 1 :] for at in range(10, len(good), 9))
    for content in (b"", good[:-1], gzip.compress(b"[]"), *flips):
        with suppress(OSError, EOFError, zlib.error):  # A few bits of a gzip file are padding.
            if gzip.decompress(content) == gzip.decompress(good):
                continue
        path.write_bytes(content)
        with pytest.raises(TransientReadError, match=f"{path.name} is damaged"):
            is_found(out, files[0])
    path.write_bytes(gzip.compress(b'{"format": 2}'))
    with pytest.raises(TransientReadError, match="needs a newer release"):
        is_found(out, files[0])
    if part == "head.json.gz":
        with pytest.raises(InputError, match="needs a newer release"):
            Serve(models, out)
    path.unlink()
    assert not all(is_found(out, file) for file in files)
    clock.advance(60)
    (driver := Serve(models, out, keep=timedelta(1))).publish({NEWS: 0.9})
    assert is_found(out, driver.content())
    assert is_found(out, files[0]) == (part != "segments/*")


def test_the_old_layout_is_pruned_too(tmp_path, clock):
    sample = STORED / "v3/floors-history"
    out = shutil.copytree(sample / "published/floors", tmp_path / "floors")
    files = [path.read_bytes() for path in sorted(out.glob(f"history/ftbi-2*/*/{NEWS}.json"))]
    command = "floors", "--models", sample / "models.json", "--out", out, "--keep", "1d"
    clock.now = parse_floors(files[2]).timestamp + DAY + 1
    assert ftbi(*command) == 0
    assert [is_found(out, file) for file in files] == [False, False, True, True]
    clock.advance(DAY + 1)
    assert ftbi(*command) == 0
    assert [path.name for path in (out / "history").iterdir()] == [segments.FOLDER]
    for path in out.glob("*.json"):
        path.unlink()
    assert [is_found(out, file) for file in files] == [False, False, False, True]


@pytest.mark.parametrize("period", ["0", "30", "-1d", "500ms", "1month"])
def test_a_period_that_cannot_be_kept_is_refused(period, models, out, capsys):
    assert ftbi("floors", "--models", models, "--out", out, f"--keep={period}") == 2
    assert "--keep" in capsys.readouterr().err and not out.exists()
