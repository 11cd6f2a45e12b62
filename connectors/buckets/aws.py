"""Amazon S3, and what speaks its protocol. boto3 finds the credentials and AWS_ENDPOINT_URL."""

import zlib
from functools import cached_property
from typing import Any, BinaryIO

import boto3
from botocore import exceptions
from botocore.config import Config

from .objects import (
    CACHE_CONTROL,
    CONNECT_SECONDS,
    NO_ANSWER,
    NOT_SENT,
    READ_SECONDS,
    Failure,
    Looks,
)

_UNANSWERED = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.FlexibleChecksumError,
)
_PASSING_CODES = ("RequestTimeout", "SlowDown", "Throttling", "ThrottlingException")


def _looks(entry: dict[str, Any]) -> Looks:
    """S3 keeps whole seconds. The tag fills the rest, so that a quick rewrite still shows."""
    part = zlib.crc32(entry.get("ETag", "").encode()) % 10**6 / 10**6
    return Looks(entry["Size"], int(entry["LastModified"].timestamp()) + part)


class Service:
    @cached_property
    def _client(self) -> Any:
        config = Config(
            connect_timeout=CONNECT_SECONDS,
            read_timeout=READ_SECONDS,
            retries={"total_max_attempts": 1, "mode": "standard"},
            max_pool_connections=32,
            request_checksum_calculation="when_required",  # Not every store takes the new sums.
        )
        try:
            return boto3.session.Session().client("s3", config=config)  # type: ignore
        except ValueError as error:
            raise exceptions.InvalidConfigError(error_msg=str(error)) from None

    def page(
        self, bucket: str, prefix: str, deep: bool, token: str | None
    ) -> tuple[dict[str, Looks], str | None]:
        more = {"Delimiter": "" if deep else "/", "ContinuationToken": token}
        answer = self._client.list_objects_v2(
            Bucket=bucket, Prefix=prefix, **{name: v for name, v in more.items() if v}
        )
        found = {entry["Key"]: _looks(entry) for entry in answer.get("Contents", ())}
        found |= {entry["Prefix"]: Looks(0, 0) for entry in answer.get("CommonPrefixes", ())}
        return found, answer.get("NextContinuationToken")

    def describe(self, bucket: str, key: str) -> tuple[int, Any]:
        answer = self._client.head_object(Bucket=bucket, Key=key)
        return answer["ContentLength"], answer["ETag"]

    def get(self, bucket: str, key: str, span: range | None, version: Any) -> bytes:
        part = {"Range": f"bytes={span[0]}-{span[-1]}", "IfMatch": version} if span else {}
        return self._client.get_object(Bucket=bucket, Key=key, **part)["Body"].read()

    def put(self, bucket: str, key: str, stream: BinaryIO, size: int, kind: str) -> None:
        self._client.put_object(
            Bucket=bucket, Key=key, Body=stream, ContentType=kind, CacheControl=CACHE_CONTROL
        )

    def delete(self, bucket: str, key: str) -> None:
        self._client.delete_object(Bucket=bucket, Key=key)

    def failure(self, error: Exception) -> Failure | None:
        if isinstance(error, exceptions.ClientError):
            said = error.response.get("Error", {})
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", NO_ANSWER)
            words = f"S3 answered {status}: {said.get('Message') or said.get('Code')}"
            return Failure(503 if said.get("Code") in _PASSING_CODES else status, words)
        if isinstance(error, exceptions.NoCredentialsError):
            return Failure(NOT_SENT, "no AWS credentials; set AWS_PROFILE or AWS_ACCESS_KEY_ID")
        if isinstance(error, exceptions.BotoCoreError):
            return Failure(NO_ANSWER if isinstance(error, _UNANSWERED) else NOT_SENT, str(error))
        return None
