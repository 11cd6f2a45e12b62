"""A model-based test of the live loop: `serve`, pages, their log and a folder stream.

`FTBI_SEARCH_MINUTES=60 pytest tests/pipelines/test_live_loop.py` searches with fresh seeds.
"""

import json
import os
import random
import shutil
import tempfile
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import count
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from ftbi.connectors import polling
from ftbi.connectors.files import reader
from ftbi.connectors.results.folder import latest_lifts
from ftbi.connectors.results.selections import FolderSelectionReader
from ftbi.connectors.results.sinks import folder_sink
from ftbi.formats.prebid.lines import NOT_AN_EVENT
from ftbi.prebid.service import FloorsService
from ftbi.schemas.records import WRONG_CLOCK
from tests.support.inputs.collectors import FORMS, ODD_LINES
from tests.support.logs import START, ftbi, read_csv, records, rows_counted, save, summary
from tests.support.nights import TABLES, report
from tests.support.serving import FakeClock, full_disk, version_now, weights_in
from tests.support.simulations.changing import even, event_line, models_of
from tests.support.streaming import assert_same_results

PUBLISHERS = "news.example", "games.example"
MEANS = {"low": 1, "high": 1.5, "new": 2, "ml@1": 0.5, "ml@2": 0.5}
HOLDOUT, KEEP, CAP, RATE = 0.2, timedelta(days=1), 20, 2
NO_EVENTS = [
    name for name, odd in ODD_LINES.items() if b"eventType" not in odd and b"stdout" not in odd
]
names, publishers = st.sampled_from([*MEANS]), st.sampled_from(PUBLISHERS)


class Crash(Exception):
    pass


class LiveLoop(RuleBasedStateMachine):
    """The model is a ledger of what was drawn, and a copy of every floors file that was served."""

    def __init__(self):
        super().__init__()
        self.folder, self.patch = Path(tempfile.mkdtemp(prefix="ftbi-")), pytest.MonkeyPatch()
        self.patch.setattr(reader, "_POLL_SECONDS", 0.02)
        self.clock, self.random = FakeClock(self.patch, int(START.timestamp())), random.Random(0)
        self.log, self.live = save(self.folder / "logs/events.log", ""), self.folder / "live"
        self.numbers, self.pins, self.pages = count(), {}, defaultdict(list)
        self.auctions, self.weights, self.revenue = Counter(), Counter(), 0
        self.duplicates, self.nights, self.form = 0, [b""], None
        self.rejected, self.apart, self.capped = 0, 0, 0
        self.backup = None

    @initialize(
        policy=st.sampled_from(["forecast", "ftbi", "auto"]),
        reset=st.sampled_from(["day", "never"]),
        delay=st.sampled_from(["0", "5m"]),
        zone=st.sampled_from(["UTC", "Asia/Kolkata"]),
        own_models=st.booleans(),
        form=st.sampled_from([*FORMS]),
    )
    def start(self, policy, reset, delay, zone, own_models, form):
        self.options = "--policy", policy, "--reset", reset, "--delay", delay, "--timezone", zone
        self.options, self.zone = (*self.options, "--alias", "ml=ml@*"), ZoneInfo(zone)
        self.options += "--cap", CAP, "--currency", "USD", "--rate", f"EUR={RATE}"
        self.options += "--publishers", save(self.folder / "sites.txt", "*.example")
        self.options, self.form = (*self.options, "--max-rejected", "100%"), form
        self.models_path = self.folder / ("models" if own_models else "models.json")
        self.files = {
            p: self.models_path / f"{p}.json" if own_models else self.models_path
            for p in PUBLISHERS
        }
        self.models = {}
        for publisher in PUBLISHERS:
            self.save_models(publisher, models_of(even("low", "high")))
        self.start_serving()
        # Longer than the delay, or the replay alone would advise other settings.
        self.send_auctions(PUBLISHERS[0], 50, 0)

    def save_models(self, publisher, models):
        """Each has another size, so that an edit is seen even if the file's time is the same."""
        self.models[self.files[publisher]] = models
        save(self.files[publisher], json.dumps(models) + " " * next(self.numbers))

    def groups_of(self, publisher):
        return {g["modelVersion"]: g for g in self.models[self.files[publisher]]["modelGroups"]}

    def start_serving(self):
        files = str(self.models_path), str(self.folder / "pin.json")
        results, published = FolderSelectionReader(str(self.live)), str(self.folder / "published")
        self.service = FloorsService(results, *files, None, published, HOLDOUT, KEEP)

    def fetch(self, publisher):
        self.service.refresh_results()
        self.clock.advance(11)  # Past any wait before the models are read again.
        self.service.publisher.refresh()
        file = json.loads(version_now(self.service, publisher).content)
        weights, groups = weights_in(file), self.groups_of(publisher)
        if (pin := self.pins.get(publisher, self.pins.get("*"))) in groups:
            assert [*weights] == [pin]
        else:
            assert [*weights] == [*groups]
            assert next(iter(weights.values())) >= HOLDOUT * sum(weights.values())
        assert all(g["values"] == groups[g["modelVersion"]]["values"] for g in file["modelGroups"])
        copy = self.folder / f"served/{publisher}/{file['modelTimestamp']}.json"
        assert not copy.exists() or json.loads(copy.read_text()) == file
        save(copy, json.dumps(file))
        return file

    @rule(
        publisher=publishers,
        auctions=st.sampled_from([1, 30, 300]),
        from_old_pages=st.sampled_from([0, 0.2, 1]),
    )
    def send_auctions(self, publisher, auctions, from_old_pages):
        (pages := self.pages[publisher]).append(self.fetch(publisher))
        for _ in range(auctions):
            is_old = self.random.random() < from_old_pages
            self.send(publisher, self.random.choice(pages[-3:]) if is_old else pages[-1])

    def draw(self, publisher, file, revenue=None, fast_by=0):
        """Returns the model, the revenue and the event."""
        self.clock.advance(7)
        weights = weights_in(file)
        (model,) = self.random.choices([*weights], [*weights.values()])
        revenue = revenue or round(MEANS[model] * self.random.choice([0, 0.5, 1, 2.5]), 4)
        at, draw = datetime.fromtimestamp(self.clock.now + fast_by, UTC), (model, weights[model])
        line = event_line(next(self.numbers), publisher, at, *draw, file["modelTimestamp"], revenue)
        return model, revenue, line.decode().strip()

    def append(self, data):
        with self.log.open("ab") as log:
            log.write(data)
        self.nights[-1] += data

    def post(self, event):
        self.append(
            f"{FORMS[self.form](event, datetime.fromtimestamp(self.clock.now, UTC))}\n".encode()
        )

    def send(self, publisher, file, revenue=None, currency="USD"):
        model, revenue, event = self.draw(publisher, file, revenue)
        for _ in range(copies := 1 + (self.random.random() < 0.02)):
            self.post(event.replace("USD", currency))
        revenue *= RATE if currency == "EUR" else 1
        name, weights = model.partition("@")[0], weights_in(file)
        own = sum(w for other, w in weights.items() if other.partition("@")[0] == name)
        self.duplicates, self.capped = (
            self.duplicates + copies - 1,
            self.capped + copies * (revenue > CAP),
        )
        self.auctions[publisher, name] += 1
        self.weights[publisher, name] += sum(weights.values()) / own
        self.revenue += min(revenue, CAP)

    @rule(
        publisher=publishers, bid=st.sampled_from([1, 4999]), code=st.sampled_from(["USD", "EUR"])
    )
    def send_an_odd_bid(self, publisher, bid, code):
        self.send(publisher, self.fetch(publisher), bid, code)

    @rule(publisher=publishers, hours=st.sampled_from([-300_000, -24, -1, 1, 72, 300_000]))
    def send_from_a_wrong_clock(self, publisher, hours):
        self.send_auctions(publisher, 5, 0)
        self.post(self.draw(publisher, self.pages[publisher][-1], fast_by=3600 * hours)[2])
        self.rejected += 1
        self.send_auctions(publisher, 5, 0)

    @rule(publisher=publishers, fetch_was_late=st.booleans())
    def send_what_is_counted_apart(self, publisher, fetch_was_late):
        """An auction on the page's own floors, or one of a made-up site."""
        event = self.draw(publisher, self.fetch(publisher))[2]
        late = event.replace('"location":"fetch"', '"location":"setConfig","fetchStatus":"timeout"')
        self.post(late if fetch_was_late else event.replace(publisher, "made-up.invalid"))
        self.apart += 1

    @rule(odd=st.sampled_from(NO_EVENTS), after_rotation=st.booleans())
    def post_a_bad_line(self, odd, after_rotation):
        if after_rotation:
            self.rotate_log()
        self.append(ODD_LINES[odd] + b"\n")
        self.send_auctions(PUBLISHERS[0], 1, 0)

    @rule(
        publisher=publishers,
        groups=st.lists(names, min_size=2, max_size=4, unique=True),
        floor=st.sampled_from([0.5, 1]),
    )
    def edit_models(self, publisher, groups, floor):
        """Adds, removes and reorders models, and changes one's rules. Pinned models stay."""
        kept = dict.fromkeys((*groups, *self.pins.values()))
        self.save_models(publisher, models_of(even(*kept), {"high": floor}))
        self.send_auctions(self.random.choice(PUBLISHERS), 30, 0.2)

    @rule(publisher=publishers)
    def break_models_for_a_while(self, publisher):
        self.fetch(publisher)
        good = (path := self.files[publisher]).read_text()
        save(path, good[:40])
        self.send_auctions(publisher, 5, 0)
        assert f"{path.name} is not valid JSON" in str(self.service.publisher.problems())
        save(path, good)

    @rule(publisher=st.sampled_from(["*", *PUBLISHERS]), k=st.integers(0, 1))
    def pin(self, publisher, k):
        self.save_pin(publisher, k)
        self.send_auctions(self.random.choice(PUBLISHERS), 30, 0.2)

    def save_pin(self, publisher, k):
        self.pins[publisher] = [*self.groups_of(publisher.strip("*") or PUBLISHERS[0])][k]
        os.utime(save(self.folder / "pin.json", json.dumps(self.pins)), (0, self.clock.now))

    def publish_everything(self):
        self.fetch(PUBLISHERS[0])
        self.service.publish(may_wait=False)

    @rule(publisher=publishers, k=st.integers(0, 1), restart=st.booleans())
    def pin_on_a_full_disk(self, publisher, k, restart):
        self.publish_everything()
        self.save_pin(publisher, k)
        with full_disk():
            self.service.publisher.refresh()
            self.service.publish()
            self.service.publisher.serve_unrecorded_pins()
            self.send_auctions(publisher, 10, 0.2)
            if restart:
                self.start_serving()
                self.send_auctions(publisher, 10, 0.2)
        self.service.publish()
        self.service.publisher.serve_unrecorded_pins()

    @rule(publisher=publishers, break_pins=st.booleans())
    def restart_serve_with_a_broken_file(self, publisher, break_pins):
        self.publish_everything()
        path = self.folder / "pin.json" if break_pins else self.files[publisher]
        good = path.read_text() if path.exists() else "{}"
        save(path, good[:1])
        self.start_serving()
        self.send_auctions(publisher, 5, 0)
        assert f"{path.name} is not valid JSON" in str(self.service.publisher.problems())
        save(path, good)

    @rule(publisher=publishers)
    def reload(self, publisher):
        self.service.publisher.reload()
        self.send_auctions(publisher, 5, 0)

    @precondition(lambda self: self.pins)
    @rule()
    def unpin(self):
        self.pins = {}
        (self.folder / "pin.json").unlink()

    def stream(self):
        source = "--from", self.log.parent, "--published", self.folder / "published"
        stop = "--lateness", "5s", "--stop-after-idle", "50ms"
        return ftbi("stream", *source, "--to", self.live, *stop, *self.options)

    @rule()
    def restart(self):
        """The stream catches up and stops, and `serve` starts afresh."""
        assert self.stream() == 0
        self.start_serving()
        used = self.auctions.total()
        reasons = Counter(summary(self.live)["rejected_by_reason"])
        assert reasons.keys() <= {WRONG_CLOCK, NOT_AN_EVENT}
        rejected = reasons.total()
        assert rows_counted(self.live) == {
            "read": used + self.duplicates + rejected,
            "used": used,
            "duplicate": self.duplicates,
            "rejected": rejected,
        }
        assert reasons[WRONG_CLOCK] == self.rejected
        assert sum(summary(self.live).get("not_auctions", {}).values()) == self.apart
        assert summary(self.live).get("capped", {"rows": 0})["rows"] == self.capped

    @rule(writes=st.integers(1, 9))
    def crash(self, writes):
        write, calls = folder_sink.atomic_write, count(1)

        def crashing(*arguments, **named):
            if next(calls) >= writes:
                raise Crash
            return write(*arguments, **named)

        with pytest.MonkeyPatch.context() as patch, suppress(Crash):
            patch.setattr(polling, "_MAX_CHECKPOINT_SECONDS", 0)
            patch.setattr(folder_sink, "atomic_write", crashing)
            try:
                self.stream()
            except RuntimeError as error:  # Beam wraps what a DoFn raises.
                assert "Crash" in str(error)

    @precondition(lambda self: (self.live / "bookmark.json").exists())
    @rule()
    def lose_the_manifest(self):
        (self.live / "manifest.json").unlink()
        self.restart()

    @precondition(lambda self: (self.live / "bookmark.json").exists())
    @rule()
    def back_up(self):
        self.backup = self.folder / f"backups/{next(self.numbers)}"
        assert ftbi("backup", self.live, "--out", self.backup) == 0

    @precondition(lambda self: self.backup)
    @rule()
    def restore(self):
        shutil.rmtree(self.live)
        shutil.copytree(self.backup / "results", self.live)
        self.send_auctions(PUBLISHERS[0], 5, 0)

    @rule()
    def rotate_log(self):
        self.log.rename(self.log.with_name(f"events.log.{next(self.numbers)}"))
        self.log.touch()
        self.nights.append(b"")

    @rule(seconds=st.sampled_from([-100, 0]))
    def cross_midnight(self, seconds):
        offset = self.zone.utcoffset(START).total_seconds()
        self.clock.advance(int(seconds - offset - self.clock.now) % 86_400)

    @rule()
    def prune_history(self):
        """The stream has read all the auctions, and no page is older than --keep."""
        self.restart()
        self.clock.advance(2 * int(KEEP.total_seconds()))
        self.pages.clear()
        self.backup = None  # Its stream would need floors that are now gone.
        self.service.publisher.maintain()

    def check(self):
        self.restart()
        auctions, weights, lifts = Counter(), Counter(), latest_lifts(records(self.live, "lift"))
        for lift in lifts:
            for k, name in enumerate(lift["algorithms"]):
                auctions[lift["publisher"], name] += lift["draws"][3 * k]
                weights[lift["publisher"], name] += lift["draws"][3 * k + 1]
        assert +auctions == self.auctions and +weights == pytest.approx(dict(self.weights))
        earned = sum(float(row["earned"]) for row in read_csv(self.live / "publishers.csv"))
        assert earned == pytest.approx(self.revenue)

        replayed, served = self.folder / "replayed", ("--published", self.folder / "served")
        assert ftbi("replay", self.log.parent, *served, "--out", replayed, *self.options) == 0
        assert_same_results(self.live, replayed)
        assert rows_counted(self.live) == rows_counted(replayed)
        for ours in (self.live, self.replay_each_rotated_log(served)):
            for name in TABLES:
                assert (ours / name).read_text() == (replayed / name).read_text(), (ours, name)

    def replay_each_rotated_log(self, served):
        """As a nightly job would. Returns the report on all the nights."""
        folders = []
        for n, lines in enumerate(self.nights):
            log, out = save(self.folder / f"nights/{n}.log", lines), self.folder / f"night-{n}"
            learned = ("--learned", folders[-1]) if folders else ()
            assert ftbi("replay", log, *served, "--out", out, *learned, *self.options) == 0
            folders.append(out)
        return report(self.folder, *folders)

    def teardown(self):
        try:
            if self.auctions:
                self.check()
        finally:
            self.patch.undo()
            shutil.rmtree(self.folder)
