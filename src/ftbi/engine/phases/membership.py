"""A publisher's algorithms, and its learners' state, as its running sets come and go.

Pages keep an old floors file for a while, so sets interleave after a change. The newest file's set
is the one in force, and the learners keep a column for every algorithm of any recent set. Once one
set has had SETTLED auctions in a row, it is in force whatever its file, and the other columns go.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ...learners import dump_state, load_state
from ...learners.policy import policy_named
from ...schemas.running_sets import RunningSet
from ...schemas.settings import MAX_ALGORITHMS
from ..state import Membership, PublisherState

SETTLED = 256
_MAX_RULES = 4 * MAX_ALGORITHMS


@lru_cache(maxsize=1 << 14)
def starting_with(running: RunningSet, file_version: int = 0) -> Membership:
    names = _padded(running.names)
    return Membership(names, _rules(running), running, running, file_version, running, SETTLED)


def _padded(names: tuple[str, ...]) -> tuple[str, ...]:
    """Learners need two columns, so one that starts under a pin has a column with no name."""
    named = tuple(filter(None, names))
    return named + ("",) * (len(named) == 1)


def _rules(running: RunningSet) -> tuple[tuple[str, int], ...]:
    return tuple(zip(running.names, running.rules, strict=False))


def _union(*lists: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for names in lists for name in names))


@lru_cache(maxsize=1 << 14)
def respelled(running: RunningSet, known: tuple[str, ...]) -> RunningSet:
    spellings = {name.lower(): name for name in known}
    return running._replace(names=tuple(spellings.get(n.lower(), n) for n in running.names))


def _putting_in_force(membership: Membership, running: RunningSet, version: int) -> Membership:
    keeps_running = running.is_pin and not membership.running.is_pin
    tested = membership.running if keeps_running else running
    return membership._replace(running=tested, in_force=running, file_version=version)


def joined(membership: Membership, running: RunningSet, file_version: int) -> Membership:
    """As an auction with this set begins a run."""
    if running != membership.latest:
        names = _padded(_union(membership.algorithms, running.names))
        if len(names) > MAX_ALGORITHMS:
            names = _union(running.names, membership.running.names, names)[:MAX_ALGORITHMS]
        rules = tuple(dict.fromkeys((*membership.rules, *_rules(running))))[-_MAX_RULES:]
        membership = membership._replace(algorithms=names, rules=rules, latest=running, streak=0)
    has_left = not {*membership.running.names} <= {*membership.algorithms}
    if file_version > membership.file_version or not running.rules or has_left:
        membership = _putting_in_force(membership, running, file_version)
    if has_left:
        membership = membership._replace(running=running)
    return membership


def settled(membership: Membership, file_version: int) -> Membership:
    """As the latest set reaches SETTLED auctions. A pin removes no column."""
    running = membership.latest
    if running != membership.in_force:
        membership = _putting_in_force(membership, running, file_version)
    if running.is_pin:
        return membership
    return membership._replace(algorithms=running.names, rules=_rules(running))


def with_new_rules(membership: Membership, running: RunningSet) -> tuple[str, ...]:
    """The algorithms of the set that have run before, but with other rules."""
    known = dict(membership.rules)
    return tuple(n for n, r in _rules(running) if n in known and (n, r) not in membership.rules)


def remapped(policy: str, saved: bytes, old: Membership, names: tuple[str, ...]) -> bytes:
    """A policy's saved state, for these algorithms."""
    if names == old.algorithms:
        return saved
    if not (saved and (remap := policy_named(policy).remap)):
        return b""
    known = old.algorithms
    sources = np.array([known.index(name) if name in known else -1 for name in names])
    return dump_state(remap(load_state(saved), sources, known.index(old.running.names[0])))


def adapted(
    state: PublisherState, old: Membership, names: tuple[str, ...], new_rules: Sequence[str]
) -> PublisherState:
    """The state with columns for `names`, and less sure of those that have `new_rules`."""
    policies = {name: remapped(name, saved, old, names) for name, saved in state.policies.items()}
    for name, saved in policies.items():
        if saved and new_rules and (widen := policy_named(name).widen):
            learned = load_state(saved)
            for algorithm in new_rules:
                learned = widen(learned, names.index(algorithm))
            policies[name] = dump_state(learned)
    if names == old.algorithms:
        return state._replace(policies=policies)
    progress = state.progress
    if progress.previous >= 0:
        previous = old.algorithms[progress.previous]
        progress = progress._replace(previous=names.index(previous) if previous in names else 0)
    queue = tuple(b._replace(algorithms=b.algorithms or old.algorithms) for b in state.delay_queue)
    return state._replace(progress=progress, policies=policies, delay_queue=queue)
