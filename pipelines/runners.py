"""The choice of runner, and running a pipeline on it."""

import argparse
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NoReturn

import apache_beam as beam
from apache_beam.metrics.monitoring_infos import consolidate, is_user_monitoring_info, to_key
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions, StandardOptions
from apache_beam.runners.portability.fn_api_runner import fn_runner, worker_handlers
from apache_beam.runners.worker import sdk_worker, statesampler

from ..schemas.errors import InputError

# DirectRunner itself would first try to download another runner.
_IN_PROCESS = "FnApiRunner"
_LOCAL_NAMES = ("direct", "switchingdirect", "fnapi")
_A_CENTURY = 100 * 365 * 86400


class _BeamParser(argparse.ArgumentParser):
    def add_value_provider_argument(self, *names: str, **_: object) -> None:
        self.add_argument(*names)

    def error(self, message: str) -> NoReturn:
        raise InputError(message)


def _unknown(flags: Sequence[str]) -> list[str]:
    parser = _BeamParser(allow_abbrev=False, add_help=False, conflict_handler="resolve")
    for options in PipelineOptions.__subclasses__():
        options._add_argparse_args(parser)  # type: ignore
    return parser.parse_known_args(flags)[1]


def beam_options(flags: Sequence[str]) -> PipelineOptions:
    unknown, options = _unknown(flags), PipelineOptions(list(flags))
    standard = options.view_as(StandardOptions)
    if (standard.runner or "direct").lower().removesuffix("runner") in _LOCAL_NAMES:
        standard.runner = _IN_PROCESS  # type: ignore
        if unknown:  # A remote runner has options of its own, which only its server knows.
            raise InputError(f"unknown option or misplaced input {unknown[0]}; see --help")
    return options


def is_in_process(options: PipelineOptions) -> bool:
    return options.view_as(StandardOptions).runner == _IN_PROCESS


def is_single_worker(options: PipelineOptions) -> bool:
    direct = options.view_as(DirectOptions)
    workers = direct.direct_num_workers, direct.direct_running_mode
    return is_in_process(options) and workers == (1, "in_memory")


def _user_metrics_so_far(metrics: Iterable[Any]) -> list[Any]:
    """Counters are added up. Of a gauge's readings the newest, which comes first, is kept."""
    added = list(consolidate(filter(is_user_monitoring_info, metrics)))
    return list({to_key(metric): metric for metric in reversed(added)}.values())


@contextmanager
def _patched(target: object, name: str, value: object) -> Iterator[None]:
    original = getattr(target, name)
    setattr(target, name, value)
    try:
        yield
    finally:
        setattr(target, name, original)


@contextmanager
def _patched_fn_api_runner() -> Iterator[None]:
    """Four behaviours of Beam 2.78's FnApiRunner that no option turns off."""
    with (
        # It measures whatever enters its state cache, at 0.7 ms a time, though state is in memory.
        _patched(worker_handlers, "STATE_CACHE_SIZE_MB", 0),
        # It keeps every bundle's metrics, 40 kB each, until the run ends.
        _patched(fn_runner, "consolidate_monitoring_infos", _user_metrics_so_far),
        # Each bundle ends by waiting for a profiling thread, which sleeps for up to 200 ms.
        _patched(statesampler.StateSampler.__init__, "__defaults__", (10,)),
        # It tears down a DoFn that is idle for a minute, as one is while another step waits out an
        # outage. That would close the stream's reader, or drop the epoch that its sink is holding.
        _patched(sdk_worker, "DEFAULT_BUNDLE_PROCESSOR_CACHE_SHUTDOWN_THRESHOLD_S", _A_CENTURY),
    ):
        yield


def new_pipeline(options: PipelineOptions) -> beam.Pipeline:
    try:
        return beam.Pipeline(options=options)
    except (ValueError, ImportError) as error:
        raise InputError(str(error).partition("Valid values")[0]) from None


def run(pipeline: beam.Pipeline) -> Any:
    (result := pipeline.run()).wait_until_finish()
    return result


@contextmanager
def runner_context(options: PipelineOptions) -> Iterator[None]:
    """Run pipelines inside it. Beam is as it was afterwards."""
    patches = _patched_fn_api_runner() if is_in_process(options) else nullcontext()
    with patches, _unwrapped_errors(options):
        yield


@contextmanager
def _unwrapped_errors(options: PipelineOptions) -> Iterator[None]:
    """A runner wraps a worker's InputError in an exception of its own, or sends only its text."""
    try:
        yield
    except Exception as error:
        text = f"{type(error).__name__}: {error}"
        for kind in (r"InputError", r"\w+Error(?=: \[Errno)"):
            if found := re.findall(rf"{kind}: (.*?)(?: \[while running |$)", text, re.MULTILINE):
                raise InputError(found[-1]) from None
        if is_in_process(options):
            raise
        cause = text.strip().splitlines()[-1] if str(error) else "its job server did not answer"
        raise InputError(f"the runner failed: {cause} (FTBI_DEBUG=1 shows its log)") from error
