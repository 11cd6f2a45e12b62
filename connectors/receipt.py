"""What a replay's workers tell its command, in a file that is written last of all.

A bundle that fails leaves files too, but their names never reach the receipt.
"""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field

from ..formats.notes import Notes
from .storage import Storage

_NAME = "receipt.json"


@dataclass
class Receipt:
    notes: Notes = field(default_factory=Notes)
    files: list[str] = field(default_factory=list)
    overflowed: bool = False

    @classmethod
    def total(cls, many: Iterable["Receipt"]) -> "Receipt":
        total = cls()
        for receipt in many:
            total.notes.add(receipt.notes)
            total.files += receipt.files
            total.overflowed |= receipt.overflowed
        return total

    def write(self, storage: Storage, folder: str) -> None:
        with storage.create(f"{folder}/{_NAME}") as stream:
            stream.write(json.dumps(vars(self) | {"notes": vars(self.notes)}).encode())

    @classmethod
    def read(cls, storage: Storage, folder: str) -> "Receipt":
        with storage.open(f"{folder}/{_NAME}") as stream:
            fields = json.load(stream)
        return cls(**fields | {"notes": Notes.from_json(fields["notes"])})
