"""Beam counters of what `--cap` and `--rate` did."""

from collections import Counter

from apache_beam.metrics.metric import Metrics

from ..formats.read_stats import CAPPED, CAPPED_MICROS, converted_rows


def count_adjustments(adjusted: Counter[str]) -> None:
    if adjusted:
        Metrics.counter("ftbi", "rows_capped").inc(adjusted[CAPPED])
        Metrics.counter("ftbi", "capped_micros").inc(adjusted[CAPPED_MICROS])
        Metrics.counter("ftbi", "rows_converted").inc(sum(converted_rows(adjusted).values()))
