"""Settings under which a learner can never use an outcome, whatever the log."""

from ..learners.policy import policy_named
from ..schemas.settings import Settings, format_duration
from ..schemas.times import DAY


def why_it_cannot_learn(settings: Settings) -> str | None:
    if settings.reset != "day" or max(settings.delay_micros, settings.period_micros) < DAY:
        return None
    cause, remedy = "With one period a day, the daily reset discards each outcome unused", ""
    if settings.period_micros < DAY:
        cause = (
            f"Outcomes arrive {format_duration(settings.delay)} late, when the daily reset has "
            "already discarded them"
        )
        remedy = ", or a --delay well under a day"
    effect = (
        "FTBI, FTL and ANH can never learn, and the lifts over them mean nothing"
        if policy_named(settings.policy).state_ttl
        else "the policy can never learn, and always serves the incumbent"
    )
    return f"{cause}, so {effect}. Use --reset never{remedy}"
