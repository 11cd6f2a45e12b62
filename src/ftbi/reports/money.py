"""How amounts are shown to a reader."""

from typing import NamedTuple

from ..schemas.records import MILLION


class Money(NamedTuple):
    currency: str | None = None
    cpm: bool = False
    """The log's amounts are prices for 1,000 impressions."""
    top_bid: bool = False
    """They are Prebid's top bids, and not what the ad server paid."""

    @property
    def micros(self) -> int:
        """The stored millionths in one unit of money."""
        return MILLION * (1000 if self.cpm else 1)

    def number(self, micros: float) -> str:
        value = micros / self.micros
        return f"{value:,.2f}" if abs(value) >= 0.1 or not value else f"{value:.6f}"

    def amount(self, micros: float) -> str:
        return f"{self.number(micros)} {self.currency}" if self.currency else self.number(micros)
