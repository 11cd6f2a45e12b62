"""Before a stream starts: infer its settings, or check them against the previous run's."""

import json
import time
from contextlib import closing
from dataclasses import asdict, replace

from ..formats.discovery import QUORUM, resolve_settings, was_discovered
from ..formats.prebid.blocks import SHARES_NEEDED
from ..monitoring.health import HEALTH
from ..monitoring.logs import log
from ..runtime.triggers import allowed_lateness
from ..schemas.errors import InputError
from ..schemas.records import Json
from ..schemas.settings import MICROSECOND, Settings
from ..schemas.times import SECOND
from .addresses import reader_type
from .kafka.clients import is_kafka
from .results.learned import EarlierReplay
from .results.lineage import Lineage
from .results.money_unit import currency_of, is_cpm
from .schema_inference import SchemaInference
from .source import Source, Start

# The settings hold these, or they follow from the settings.
_NOT_STORED = ("timezone", "algorithms", "aliases", "discovered", "split", "currency")
_NOT_STORED += ("rates", "cap", "roots", "from_folders", "totals", "period", "export", "segment")
# The floors files may move, the list may change, and `prebid` is inferred from the first rows.
_NOT_STORED += ("published", "publishers", "prebid")


def _infer_schema(source: Source) -> SchemaInference:
    inference, last_rows_at, announced = SchemaInference(source.reading), time.monotonic(), False
    timeout = None if source.stop_after_idle is None else max(source.stop_after_idle / SECOND, 2)
    with closing(reader_type(source.address).sample(source)) as samples:
        for blocks in samples:
            first_error = inference.first_error
            inference.add(blocks)
            if inference.needs_shares and not inference.rows:
                raise InputError(SHARES_NEEDED)
            if not blocks and inference.is_conclusive:
                break
            if inference.first_error and not first_error and not inference.rows:
                log.warning("skipping rows: %s", inference.first_error)
            last_rows_at = time.monotonic() if blocks else max(last_rows_at, HEALTH.failed_at)
            waited = time.monotonic() - last_rows_at
            if timeout is not None and waited > timeout:
                break
            if waited > 3 and not announced:
                announced = True
                log.info(
                    "waiting for %d auctions that agree on the algorithms and currency", QUORUM
                )
    return inference


def start_new(
    source: Source, chosen: Settings, start: Start, earlier: EarlierReplay | None = None
) -> Source | None:
    """A new stream's source, with its settings. None if it stayed empty for --stop-after-idle."""
    position = reader_type(source.address).first_position(source, start)
    if earlier:
        earlier.resolve_settings(None, source.reading, chosen)  # Fails before the wait for rows.
        position["promised"] = earlier.lineage.late_before
        source = replace(
            source, lineage=earlier.lineage, reading=earlier.read_options(source.reading)
        )
    source = replace(source, first_position=json.dumps(position))
    inference = _infer_schema(source)
    if not inference.rows:
        if inference.first_error:
            raise InputError(
                f"the source holds no auction that can be read: {inference.first_error}"
            )
        return None
    if (
        inference.rows == 1
        and is_kafka(source.address)
        and not (source.reading.algorithms or earlier)
    ):
        raise InputError(
            "one message is too few to infer the algorithms from; name them with --algorithms"
        )
    layout, warnings = inference.layout()
    for warning in warnings:
        log.warning(warning)
    resolve = earlier.resolve_settings if earlier else resolve_settings
    settings, reading = resolve(layout, inference.with_period(layout), chosen)
    reading = replace(reading, prebid=reading.prebid or inference.is_prebid)
    currency = chosen.currency or inference.currency()
    if earlier:
        earlier.check_currency(currency := currency or earlier.currency)
    source = _with(replace(source, reading=reading), settings, currency)
    description = tuple(inference.description(layout, source.reading, earlier and earlier.name))
    return replace(source, description=description, cpm=inference.is_cpm)


def _with(source: Source, settings: Settings, currency: str | None) -> Source:
    reading = replace(source.reading.matching(settings), currency=currency)
    lateness = allowed_lateness(settings, source.lateness)
    return replace(source, settings=settings, reading=reading, lateness=lateness)


def stream_config(source: Source) -> Json:
    """All that must stay the same for a restart to give the same results."""
    name = source.address.rpartition("/")[2] if is_kafka(source.address) else source.address
    reading = {n: v for n, v in asdict(source.reading).items() if n not in _NOT_STORED and v}
    return {
        "settings": source.settings.to_json(),
        "lateness_seconds": source.lateness / SECOND,
        "source": name,
        "currency": source.reading.currency,
        "cpm": source.cpm,
        "reading": json.loads(json.dumps(reading)),
        "prebid": source.reading.prebid,
        "discovered": source.reading.discovered,
        "first_position": source.first_position,
        "understood": source.description,
        "learned": source.lineage and source.lineage.to_json(),
    }


def _options(config: Json) -> Json:
    options = Settings.from_json(config["settings"]).to_json() | config["reading"]
    options |= {"currency": config["currency"], "from": config["source"]}
    options |= {"lateness": config["lateness_seconds"], "column": options.pop("columns", None)}
    options["alias"] = " ".join(map("=".join, options.pop("aliases", ())))
    options["segment"] = ",".join(options.get("segment", ()))
    options.pop("rates", None)
    options["empty_revenue"] = "zero" if options.pop("empty_is_zero", False) else "reject"
    return {name.removesuffix("_seconds").replace("_", "-"): v for name, v in options.items()}


def resume(source: Source, chosen: Settings, bookmark: Json) -> Source:
    """The source as the previous run had it. Options that differ from that run's are refused."""
    reader_type(source.address).first_position(source, "earliest")  # It must still be there.
    earlier = Settings.from_json(bookmark["settings"])
    algorithms = source.reading.algorithms or earlier.algorithms
    discovered = not source.reading.algorithms and was_discovered(bookmark)
    named = currency_of(bookmark)
    prebid = source.reading.prebid or bookmark.get("prebid", False)
    if prebid and not (source.reading.published or source.reading.shares):
        raise InputError(SHARES_NEEDED)
    source = replace(
        source,
        reading=replace(source.reading, prebid=prebid, discovered=discovered),
        first_position=bookmark.get("first_position", "{}"),
        description=tuple(bookmark.get("understood", ())),
        cpm=is_cpm(bookmark),
        lineage=Lineage.stored_in(bookmark),
    )
    period = source.reading.period * MICROSECOND or earlier.period
    settings = replace(chosen, algorithms=algorithms, split=earlier.split, period=period)
    source = _with(source, settings, chosen.currency or named)
    config = stream_config(source)
    # Whatever the bookmark lacks, such as format 1's reading options, is taken from this run.
    now, then = (
        _options(config),
        _options(config | bookmark | {"currency": named or chosen.currency}),
    )
    for name in sorted(now.keys() | then.keys()):
        if now.get(name) != then.get(name):
            before, after = (options.get(name) or "not given" for options in (then, now))
            raise InputError(
                f"--to holds a stream whose --{name} is {before}, not {after}; "
                "use the same options as before, or a new --to"
            )
    return source
