"""Google Cloud Storage. Its client finds the credentials and STORAGE_EMULATOR_HOST."""

from http.client import HTTPException
from typing import Any, BinaryIO

import requests.adapters
import urllib3
from google.api_core.exceptions import GoogleAPICallError
from google.auth import exceptions
from google.cloud.storage import Client
from google.cloud.storage.exceptions import DataCorruption

from .object_store import (
    CACHE_CONTROL,
    CONNECT_SECONDS,
    MAX_CONNECTIONS,
    NO_RESPONSE,
    NOT_SENT,
    READ_SECONDS,
    Failure,
    FileInfo,
    Revision,
    SharedClient,
)

_ONCE: dict[str, Any] = {"retry": None, "timeout": (CONNECT_SECONDS, READ_SECONDS)}
_NETWORK_ERRORS = (
    *(requests.RequestException, urllib3.exceptions.HTTPError, HTTPException, ConnectionError),
    *(DataCorruption, exceptions.TransportError),
)


def _new_client() -> Any:
    client: Any = Client(project=None)  # Objects belong to a bucket, and need no project.
    for adapter in client._http.adapters.values():  # Resized, since one may be for mutual TLS.
        adapter.init_poolmanager(requests.adapters.DEFAULT_POOLSIZE, MAX_CONNECTIONS)
    return client


class Backend:
    def __init__(self) -> None:
        self._shared = SharedClient(_new_client)

    @property
    def _client(self) -> Any:
        return self._shared.get()

    def reload_credentials(self) -> None:
        self._shared.expire()

    def _blob(self, bucket: str, key: str) -> Any:
        return self._client.bucket(bucket).blob(key)

    def page(
        self, bucket: str, prefix: str, recursive: bool, token: str | None
    ) -> tuple[dict[str, FileInfo], str | None]:
        blobs = self._client.list_blobs(
            bucket, prefix=prefix, delimiter=None if recursive else "/", page_token=token, **_ONCE
        )
        page = next(blobs.pages)
        # Not `updated`, which also moves with the metadata, as when the storage class changes.
        found = {blob.name: FileInfo(blob.size, blob.time_created.timestamp()) for blob in page}
        return found | dict.fromkeys(page.prefixes, FileInfo(0, 0)), blobs.next_page_token

    def describe(self, bucket: str, key: str) -> tuple[int, Any]:
        (blob := self._blob(bucket, key)).reload(**_ONCE)
        return blob.size, blob.generation

    def get(self, bucket: str, key: str, span: range | None, version: Any) -> bytes:
        """A range is of the bytes as they are stored, even under `Content-Encoding: gzip`."""
        part = {"start": span[0], "end": span[-1], "raw_download": True} if span else {}
        return self._blob(bucket, key).download_as_bytes(
            if_generation_match=version, **part, **_ONCE
        )

    def put(self, bucket: str, key: str, stream: BinaryIO, size: int, kind: str) -> None:
        (blob := self._blob(bucket, key)).cache_control = CACHE_CONTROL
        blob.upload_from_file(stream, size=size, content_type=kind, **_ONCE)

    def get_revision(self, bucket: str, key: str) -> Revision:
        data = (blob := self._blob(bucket, key)).download_as_bytes(**_ONCE)
        return Revision(data, blob.generation)

    def put_if(self, bucket: str, key: str, data: bytes, base: Revision | None) -> Revision:
        (blob := self._blob(bucket, key)).cache_control = CACHE_CONTROL
        generation = base.tag if base else 0
        blob.upload_from_string(
            data, "application/octet-stream", if_generation_match=generation, **_ONCE
        )
        return Revision(data, blob.generation)

    def delete(self, bucket: str, key: str) -> None:
        self._blob(bucket, key).delete(**_ONCE)

    def failure(self, error: Exception) -> Failure | None:
        if isinstance(error, GoogleAPICallError):
            status = int(error.code or NO_RESPONSE)
            return Failure(status, f"Cloud Storage answered {status}: {error.message}")
        if isinstance(error, _NETWORK_ERRORS):
            return Failure(NO_RESPONSE, f"Cloud Storage does not answer: {error}")
        if isinstance(error, exceptions.DefaultCredentialsError):
            remedy = "set GOOGLE_APPLICATION_CREDENTIALS, or gcloud auth application-default login"
            return Failure(NOT_SENT, f"no Google credentials; {remedy}")
        if isinstance(error, exceptions.GoogleAuthError):
            status = NO_RESPONSE if error.retryable else NOT_SENT
            return Failure(status, f"the Google credentials cannot be used: {error}")
        if isinstance(error, ValueError):
            return Failure(NOT_SENT, str(error))
        return None
