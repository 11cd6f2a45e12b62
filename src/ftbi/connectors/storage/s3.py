"""Amazon S3, and what speaks its protocol. boto3 finds the credentials and AWS_ENDPOINT_URL."""

import zlib
from typing import Any, BinaryIO

import boto3
from botocore import exceptions
from botocore.config import Config

from .object_store import (
    ARCHIVED,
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

_NETWORK_ERRORS = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.FlexibleChecksumError,
)
_TRANSIENT_CODES = (
    *("RequestTimeout", "SlowDown", "Throttling", "ThrottlingException"),
    *("ConditionalRequestConflict", "OperationAborted"),  # 409: another write is in progress.
)


def _info(entry: dict[str, Any]) -> FileInfo:
    """S3 keeps whole seconds. The ETag makes the fraction, so that a quick rewrite shows."""
    part = zlib.crc32(entry.get("ETag", "").encode()) % 10**6 / 10**6
    return FileInfo(entry["Size"], int(entry["LastModified"].timestamp()) + part)


def _new_client() -> Any:
    config = Config(
        connect_timeout=CONNECT_SECONDS,
        read_timeout=READ_SECONDS,
        retries={"total_max_attempts": 1, "mode": "standard"},
        max_pool_connections=MAX_CONNECTIONS,
        request_checksum_calculation="when_required",  # Some stores lack the new checksums.
    )
    try:
        return boto3.session.Session().client("s3", config=config)  # type: ignore
    except ValueError as error:
        raise exceptions.InvalidConfigError(error_msg=str(error)) from None


class Backend:
    def __init__(self) -> None:
        self._shared = SharedClient(_new_client)

    @property
    def _client(self) -> Any:
        return self._shared.get()

    def reload_credentials(self) -> None:
        self._shared.expire()

    def page(
        self, bucket: str, prefix: str, recursive: bool, token: str | None
    ) -> tuple[dict[str, FileInfo], str | None]:
        more = {"Delimiter": "" if recursive else "/", "ContinuationToken": token}
        response = self._client.list_objects_v2(
            Bucket=bucket, Prefix=prefix, **{name: v for name, v in more.items() if v}
        )
        found = {entry["Key"]: _info(entry) for entry in response.get("Contents", ())}
        found |= {entry["Prefix"]: FileInfo(0, 0) for entry in response.get("CommonPrefixes", ())}
        return found, response.get("NextContinuationToken")

    def describe(self, bucket: str, key: str) -> tuple[int, Any]:
        response = self._client.head_object(Bucket=bucket, Key=key)
        return response["ContentLength"], response["ETag"]

    def get(self, bucket: str, key: str, span: range | None, version: Any) -> bytes:
        part = {"Range": f"bytes={span[0]}-{span[-1]}", "IfMatch": version} if span else {}
        return self._client.get_object(Bucket=bucket, Key=key, **part)["Body"].read()

    def put(self, bucket: str, key: str, stream: BinaryIO, size: int, kind: str) -> None:
        self._client.put_object(
            Bucket=bucket, Key=key, Body=stream, ContentType=kind, CacheControl=CACHE_CONTROL
        )

    def get_revision(self, bucket: str, key: str) -> Revision:
        response = self._client.get_object(Bucket=bucket, Key=key)
        return Revision(response["Body"].read(), response["ETag"])

    def put_if(self, bucket: str, key: str, data: bytes, base: Revision | None) -> Revision:
        condition = {"IfMatch": base.tag} if base else {"IfNoneMatch": "*"}
        response = self._client.put_object(
            Bucket=bucket, Key=key, Body=data, CacheControl=CACHE_CONTROL, **condition
        )
        return Revision(data, response["ETag"])

    def delete(self, bucket: str, key: str) -> None:
        self._client.delete_object(Bucket=bucket, Key=key)

    def failure(self, error: Exception) -> Failure | None:
        if isinstance(error, exceptions.ClientError):
            details = error.response.get("Error", {})
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", NO_RESPONSE)
            if details.get("Code") == "InvalidObjectState":  # A 403, like a lack of permission.
                return Failure(ARCHIVED, "the object is archived; restore it in S3 first")
            message = f"S3 answered {status}: {details.get('Message') or details.get('Code')}"
            return Failure(503 if details.get("Code") in _TRANSIENT_CODES else status, message)
        if isinstance(error, exceptions.NoCredentialsError):
            return Failure(NOT_SENT, "no AWS credentials; set AWS_PROFILE or AWS_ACCESS_KEY_ID")
        if type(error) is RuntimeError and "credentials" in str(error).lower():
            return Failure(NOT_SENT, f"the AWS credentials have expired: {error}")
        if isinstance(error, exceptions.BotoCoreError):
            return Failure(
                NO_RESPONSE if isinstance(error, _NETWORK_ERRORS) else NOT_SENT, str(error)
            )
        return None
