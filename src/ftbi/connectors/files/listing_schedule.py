"""When to list a bucket again. It charges for each page, so a long listing is made less often.

Listing only the latest names would be cheaper still, but a file elsewhere would then be late.
"""

import time

_OBJECTS_PER_PAGE = 1000
SECONDS_PER_PAGE = 0.5


class ListingSchedule:
    def __init__(self) -> None:
        self.pages, self._began_at = 0, 0.0

    @property
    def is_paged(self) -> bool:
        """Then a listing can have a file, and lack another that came before it."""
        return self.pages > 1

    def begin(self) -> bool:
        """Whether a listing is due. One that fails counts as much as the one before it."""
        now = time.monotonic()
        if self.is_paged and now - self._began_at < self.pages * SECONDS_PER_PAGE:
            return False
        self._began_at = now
        return True

    def record(self, objects: int) -> None:
        self.pages = -(-objects // _OBJECTS_PER_PAGE)
