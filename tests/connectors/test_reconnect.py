"""When a Kafka client is given up, with no broker."""

from types import SimpleNamespace

import pytest

from ftbi.connectors.kafka import reconnect


@pytest.mark.parametrize(
    ("brokers_answer", "client_answers", "replaced_at"),
    [
        (lambda now: True, lambda now: False, 50),
        # After a partition, a client may sit out a connection attempt of 30 s.
        (lambda now: now >= 60, lambda now: now > 90, None),
        (lambda now: now % 100 >= 60, lambda now: False, None),
        (lambda now: True, lambda now: now % 50 == 0, None),
    ],
)
def test_a_producer_is_replaced_only_if_it_cannot_reconnect_by_itself(
    monkeypatch, brokers_answer, client_answers, replaced_at
):
    clock = SimpleNamespace(monotonic=lambda: clock.now, now=0)
    monkeypatch.setattr(reconnect, "time", clock)
    monkeypatch.setattr(reconnect, "_responds", lambda answers: answers(clock.now))
    watchdog = reconnect.ConnectionWatchdog(SimpleNamespace(admin=lambda: brokers_answer))
    replaced = []
    # An hour later it gets stuck again, and has a new grace period.
    for clock.now in (*range(200), 3800):
        replaced += [clock.now] * watchdog.is_disconnected(client_answers)
    assert replaced == [*range(replaced_at, 200, replaced_at)] if replaced_at else not replaced
