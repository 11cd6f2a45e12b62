"""What /healthz says, and when."""

from ftbi.monitoring.health import SINK, SOURCE, Health
from ftbi.schemas.outputs import Rejections


def health_with_a_clock():
    now = [100.0]
    return Health(lambda: now[0]), now


def test_a_failure_is_logged_once_a_minute_and_ends_on_recovery(caplog):
    health, now = health_with_a_clock()
    for _ in range(90):
        now[0] += 1
        health.report_failure(SOURCE, "no broker")
    health.report_recovery(SINK)
    assert health.problems() == ["the source is failing: no broker"]
    assert caplog.text.count("no broker") == 2
    health.report_recovery(SOURCE)
    assert health.problems() == [] and "healthy" in health.status()


def test_a_watermark_is_stuck_only_while_rows_wait_for_it():
    health, now = health_with_a_clock()

    def after(seconds, work, step=0):
        for _ in range(seconds):
            now[0] += 1
            health.record_poll(0, max(health.watermark, 0) + step, work)
        return bool(health.problems())

    assert [after(50, True), after(600, False), after(600, True, 1), after(50, True)] == [False] * 4
    assert after(20, True) and "stuck" in health.problems()[0]
    assert not after(1, True, 1)


def test_most_recent_rows_rejected():
    health, now = health_with_a_clock()

    def after(read, rejected, seconds=1):
        now[0] += seconds
        health.record_poll(read, 0, False)
        health.record_outputs([Rejections([{"reason": "late"}] * rejected)])
        return health.problems()

    assert not after(3, 3) and not after(50_000, 20_000)
    assert after(1200, 1000) == ["1,000 of the last 1,200 rows were rejected"]
    assert not after(900, 0)
    assert after(20, 20, seconds=600) and not after(20, 0, seconds=600)
    assert health.counts["rows_late"] == 21_023


def test_an_incident_is_a_problem_for_an_hour():
    health, now = health_with_a_clock()
    health.report_incident("rows are missing")
    now[0] += 3599
    assert health.problems() == ["rows are missing"]
    now[0] += 2
    assert health.problems() == []
