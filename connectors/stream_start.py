"""Before a stream starts: settle what it reads, or hold it to the run before."""

import json
import time
from contextlib import closing
from dataclasses import asdict, replace

from ..formats.analytics.blocks import SHARES_NEEDED
from ..formats.discovery import settled
from ..schemas.errors import InputError
from ..schemas.records import Json
from ..schemas.settings import Settings
from ..schemas.times import SECOND
from .addresses import feed_type
from .feed import Source, Start
from .health import HEALTH, log
from .kafka.clients import is_kafka
from .voting import QUORUM, Votes

# The settings hold these, or they follow from the settings.
_NOT_STORED = ("timezone", "algorithms", "discovered", "split", "currency", "roots", "from_folders")
# The floors files may move, and `prebid` is settled by the first rows.
_NOT_STORED += ("published", "prebid")


def _first_votes(source: Source) -> Votes:
    votes, heard, said = Votes(), time.monotonic(), False
    patience = None if source.stop_after_idle is None else max(source.stop_after_idle / SECOND, 2)
    with closing(feed_type(source.address).sample(source)) as looks:
        for blocks in looks:
            trouble = votes.trouble
            votes.add(blocks)
            if votes.needs_shares and not votes.rows:
                raise InputError(SHARES_NEEDED)
            if not blocks and votes.enough:
                break
            if votes.trouble and not trouble and not votes.rows:
                log.warning("passing over %s", votes.trouble)
            heard = time.monotonic() if blocks else max(heard, HEALTH.failed_at)
            quiet = time.monotonic() - heard
            if patience is not None and quiet > patience:
                break
            if quiet > 3 and not said:
                said = True
                log.info(
                    "waiting for %d auctions that agree on the algorithms and currency", QUORUM
                )
    return votes


def begin(source: Source, chosen: Settings, start: Start) -> Source | None:
    """A new stream's source, with its settings. None if it stayed empty for --stop-after-idle."""
    position = feed_type(source.address).first_position(source, start)
    source = replace(source, first_position=json.dumps(position))
    votes = _first_votes(source)
    if not votes.rows:
        if votes.trouble:
            raise InputError(f"the source holds no auction that can be read: {votes.trouble}")
        return None
    if votes.rows == 1 and is_kafka(source.address) and not source.reading.algorithms:
        raise InputError("one message cannot settle the algorithms; name them with --algorithms")
    layout, warnings = votes.layout()
    for warning in warnings:
        log.warning(warning)
    settings, reading = settled(layout, source.reading, chosen)
    reading = replace(reading, prebid=reading.prebid or votes.for_prebid)
    source = _with(replace(source, reading=reading), settings, chosen.currency or votes.currency())
    return replace(source, understood=tuple(votes.understood(layout, source.reading)))


def _with(source: Source, settings: Settings, currency: str | None) -> Source:
    reading = replace(
        source.reading, algorithms=settings.algorithms, split=settings.split, currency=currency
    )
    return replace(source, settings=settings, reading=reading)


def facts_of(source: Source) -> Json:
    """All that must stay the same for a restart to give the same results."""
    name = source.address.rpartition("/")[2] if is_kafka(source.address) else source.address
    reading = {n: v for n, v in asdict(source.reading).items() if n not in _NOT_STORED and v}
    return {
        "settings": source.settings.to_json(),
        "lateness_seconds": source.lateness / SECOND,
        "source": name,
        "currency": source.reading.currency,
        "reading": json.loads(json.dumps(reading)),
        "prebid": source.reading.prebid,
        "first_position": source.first_position,
        "understood": source.understood,
    }


def _options(facts: Json) -> Json:
    options = Settings.from_json(facts["settings"]).to_json() | facts["reading"]
    options |= {"currency": facts["currency"], "from": facts["source"]}
    options |= {"lateness": facts["lateness_seconds"], "column": options.pop("columns", None)}
    options["empty_revenue"] = "zero" if options.pop("empty_is_zero", False) else "reject"
    return {name.removesuffix("_seconds").replace("_", "-"): v for name, v in options.items()}


def resume(source: Source, chosen: Settings, bookmark: Json) -> Source:
    """The source as the run before had it. Options that would read it otherwise are refused."""
    feed_type(source.address).first_position(source, "earliest")  # It must still be there.
    earlier = Settings.from_json(bookmark["settings"])
    algorithms = source.reading.algorithms or earlier.algorithms
    named = bookmark.get("currency") or json.loads(bookmark.get("position", "{}")).get("currency")
    prebid = source.reading.prebid or bookmark.get("prebid", False)
    if prebid and not (source.reading.published or source.reading.shares):
        raise InputError(SHARES_NEEDED)
    source = replace(
        source,
        reading=replace(source.reading, prebid=prebid),
        first_position=bookmark.get("first_position", "{}"),
        understood=tuple(bookmark.get("understood", ())),
    )
    settings = replace(chosen, algorithms=algorithms, split=earlier.split)
    source = _with(source, settings, chosen.currency or named)
    facts = facts_of(source)
    # What the bookmark does not say, as format 1 does not of reading, is taken from this run.
    now, then = _options(facts), _options(facts | bookmark | {"currency": named or chosen.currency})
    for name in sorted(now.keys() | then.keys()):
        if now.get(name) != then.get(name):
            before, after = (options.get(name) or "not given" for options in (then, now))
            raise InputError(
                f"--to holds a stream whose --{name} is {before}, not {after}; "
                "use the same options as before, or a new --to"
            )
    return source
