"""Write a replay's records to files, and keep a receipt for them."""

from contextlib import ExitStack

from ..formats.notes import Notes
from ..schemas.outputs import Output, Rejections, Selections
from ..schemas.records import OVERFLOW
from .receipt import Receipt
from .record_files import RecordFile, new_file_name
from .storage import Storage


class ReceiptWriter:
    def __init__(self, storage: Storage, folder: str) -> None:
        self._storage, self._folder = storage, folder
        self._files: dict[str, RecordFile] = {}
        self._streams, self.receipt = ExitStack(), Receipt()

    def add(self, element: Output | Notes) -> None:
        if isinstance(element, Notes):
            self.receipt.notes.add(element)
        elif not isinstance(element, Selections) or element.records[0]["forecast"]:
            # With no forecast, a selection says nothing that the last lift record does not.
            self._file(element.kind).add(element)
        if isinstance(element, Rejections):
            self.receipt.overflowed |= any(row["reason"] == OVERFLOW for row in element.records)

    def _file(self, kind: str) -> RecordFile:
        if kind not in self._files:
            self.receipt.files.append(name := new_file_name(kind))
            stream = self._streams.enter_context(self._storage.create(f"{self._folder}/{name}"))
            self._files[kind] = RecordFile(kind, stream)
        return self._files[kind]

    def close(self) -> None:
        with self._streams:
            for file in self._files.values():
                file.flush()
