"""Which algorithms were not running, and when."""

from collections.abc import Iterator

from ..schemas.settings import Settings
from ..schemas.times import to_datetime
from .lift_columns import LiftColumns


def absences(lifts: LiftColumns, settings: Settings) -> Iterator[str]:
    names = settings.algorithms
    days = lifts.rows_of("absences", 3 * len(names), "i8")[0]
    for name, (auctions, first, last) in zip(
        names, days.reshape(-1, len(names), 3).transpose(1, 2, 0), strict=True
    ):
        if auctions.any():
            times = first[auctions > 0].min(), last[auctions > 0].max()
            since, until = (to_datetime(int(time), settings.timezone) for time in times)
            yield (
                f"{name} was absent from {auctions.sum():,} auctions, between "
                f"{since:%Y-%m-%d %H:%M:%S} and {until:%Y-%m-%d %H:%M:%S}. There it was credited "
                f"with {names[0]}'s revenue, and not served"
            )
