"""Select live, from Kafka or a watched folder."""

from argparse import ArgumentParser, Namespace

from .floors import add_floors_options
from .results import add_kafka_config
from .run_options import add_learned_option, add_run_options
from .values import address, count, duration

EXAMPLE = "ftbi stream --from logs/ --to live --policy forecast --delay 5m"
MAIN_OPTIONS = ("--algorithms", "--policy", "--delay", "--lateness", "--segment", "--published")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--from",
        dest="source",
        required=True,
        metavar="SOURCE",
        help="a folder, or kafka://HOST:PORT/TOPIC",
    )
    add(
        "--to",
        dest="sink",
        required=True,
        metavar="SINK",
        help="a folder, or kafka://HOST:PORT/PREFIX",
    )
    add(
        "--lateness",
        type=duration,
        default="60s",
        metavar="60s",
        help="how far out of order an auction may come (default: 60s)",
    )
    add(
        "--stop-after-idle",
        type=duration,
        metavar="10s",
        help="flush and stop when nothing comes for so long",
    )
    add(
        "--start",
        default="earliest",
        metavar="earliest|now|TIME",
        help="where a new stream begins; a restart goes on from where it was (default: earliest)",
    )
    add_learned_option(parser, "start a new stream from a replay's state; a restart ignores it")
    add("--admin", type=address, metavar="HOST:PORT", help="serve /metrics and /healthz here")
    add = parser.add_argument_group("Kafka").add_argument
    add_kafka_config(add)
    add(
        "--avro-schema",
        action="append",
        default=[],
        metavar="[ID=]FILE",
        help="of Avro messages, with its registry id if Confluent-framed; may be repeated",
    )
    add("--schema-registry", metavar="URL", help="ask it for the schemas of Confluent messages")
    add(
        "--readers",
        type=count,
        default=1,
        metavar="N",
        help="share the partitions among N readers, on a remote runner (default: 1)",
    )
    floors = parser.add_argument_group("floors files, without ftbi serve")
    floors.add_argument("--floors-out", metavar="DIR", help="keep floors files current here")
    add_floors_options(floors, required=False)
    add_run_options(parser)


def run(arguments: Namespace) -> int:
    from .stream_run import run_stream

    return run_stream(arguments)
