"""Before a stream starts: learn its algorithms, and hold it to the settings of the run before."""

import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from ..formats.files import peek_layout
from ..formats.layout import Layout
from ..formats.options import ReadOptions
from ..schemas.errors import InputError
from ..schemas.records import Record
from ..schemas.settings import Settings
from ..schemas.times import SECOND
from ..transforms.live.feed import Source, log
from ..transforms.live.kafka_clients import Cluster, is_kafka
from ..transforms.live.kafka_feed import Decoder, by_partition
from ..transforms.reading import is_remote, logs_in, open_file
from .discovery import settled

Look = Layout | str | None
"""What a look at the source found: a layout, why something new was of no use, or nothing new."""


def avro_schemas(options: list[str]) -> tuple[tuple[int | None, str], ...]:
    schemas = []
    for option in options:
        number, _, path = option.partition("=")
        numbered = bool(path) and number.isdecimal() and int(number) < 2**31
        text = Path(path if numbered else option).read_bytes().decode("utf-8-sig", "replace")
        schemas.append((int(number) if numbered else None, text))
    return tuple(schemas)


def check_source(source: Source) -> None:
    if is_kafka(source.address):
        cluster = Cluster(source.address, source.kafka_config)
        Decoder(source, cluster.name)
        if cluster.name not in cluster.topics(cluster.admin()):
            raise InputError(f"Kafka at {cluster.servers} has no topic {cluster.name}")
    elif not is_remote(source.address) and not Path(source.address).is_dir():
        raise InputError(f"{source.address}: no such folder")


def _look_in_topic(source: Source) -> Iterator[Look]:
    cluster = Cluster(source.address, source.kafka_config)
    consumer, decoder = cluster.consumer(), Decoder(source, cluster.name)
    partitions = cluster.topics(consumer)[cluster.name]
    consumer.assign([TopicPartition(cluster.name, p, OFFSET_BEGINNING) for p in partitions])
    unread = set(partitions)
    try:
        while True:
            events = consumer.consume(1000, 0.5)
            unread -= {event.partition() for event in events if event.error()}
            messages = [message for message in events if not message.error()]
            if unread and not messages:
                continue  # A slow broker is not an empty topic.
            blocks = [b for some in by_partition(messages).values() for b in decoder.blocks(some)]
            if usable := [block for block in blocks if block.layout and len(block.positions)]:
                yield max(usable, key=lambda block: len(block.positions)).layout
            yield next((row["reason"] for block in blocks for row in block.rejected), None)
    finally:
        consumer.close()


def _look_in_folder(source: Source) -> Iterator[Look]:
    seen = set()
    while True:
        for entry in sorted(logs_in(source.address, source.leave_out).items() - seen):
            seen.add(entry)
            try:
                yield peek_layout(entry[0], open_file, source.reading)
            except InputError as error:
                yield str(error)
        time.sleep(0.3)
        yield None


def _first_layout(source: Source) -> Layout | None:
    looks = (_look_in_topic if is_kafka(source.address) else _look_in_folder)(source)
    heard, trouble, said = time.monotonic(), None, False
    for found in looks:
        if isinstance(found, Layout):
            return found
        if found:
            heard = time.monotonic()
            if not trouble:
                log.warning("passing over %s", trouble := found)
        quiet = time.monotonic() - heard
        if source.stop_after_idle is not None and quiet > max(source.stop_after_idle / SECOND, 2):
            break
        if quiet > 3 and not said:
            said = True
            log.info("waiting for the first auction, whose columns name the algorithms")
    if trouble:
        raise InputError(f"the source holds no auction that can be read: {trouble}")
    return None


def facts_of(source: Source) -> Record:
    """All that must stay the same for a restart to give the same results."""
    name = source.address.rpartition("/")[2] if is_kafka(source.address) else source.address
    return {
        "settings": source.settings.to_json(),
        "lateness_seconds": source.lateness / SECOND,
        "source": name,
    }


def settle(source: Source, chosen: dict[str, Any], before: Record | None) -> Source | None:
    """The source with its settings. None if it stayed empty for --stop-after-idle."""
    reading: ReadOptions = source.reading
    if before:
        earlier = Settings.from_json(before["settings"])
        algorithms, discovered = reading.algorithms or earlier.algorithms, not reading.algorithms
        settings = Settings(algorithms=algorithms, split=earlier.split, **chosen)
        reading = replace(
            reading, algorithms=algorithms, split=earlier.split, discovered=discovered
        )
    elif layout := _first_layout(source):
        settings, reading = settled(layout, reading, chosen)
    else:
        return None
    source = replace(source, settings=settings, reading=reading)
    if before:
        now, then = ({**facts, **facts["settings"]} for facts in (facts_of(source), before))
        for name in now.keys() - {"settings"}:
            if now[name] != then[name]:
                option = "from" if name == "source" else name.removesuffix("_seconds")
                raise InputError(
                    f"--to holds a stream whose --{option} is {then[name]}, not {now[name]}; "
                    "use the same options as before, or a new --to"
                )
    return source
