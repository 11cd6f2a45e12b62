"""Schemas by their ids, from a Confluent Schema Registry."""

import json
import threading
import time
from contextlib import suppress
from math import inf
from typing import Any
from uuid import UUID

from ....formats.messages import RegisteredSchema
from ....schemas.errors import InputError
from ..clients import Cluster, Unavailable

_NEGATIVE_CACHE_SECONDS = 60.0
_MAX_REFERENCES = 100
_NUMERIC = ("timeout", "max.retries", "retries.wait.ms", "retries.max.wait.ms")
_NUMERIC += ("cache.capacity", "cache.latest.ttl.sec")
"""The client takes these only as numbers."""


def _typed(key: str, text: str) -> str | float:
    if key not in _NUMERIC:
        return text
    with suppress(ValueError):
        if 0 <= (number := float(text)) < inf and (number or key != "timeout"):
            return number
    raise InputError(f"--kafka-config: schema.registry.{key} must be a positive number")


class Registry:
    def __init__(self, url: str, cluster: Cluster) -> None:
        from confluent_kafka.schema_registry import SchemaRegistryClient  # It takes 0.3 s.

        if "@" in url:
            raise InputError("the registry's credentials go in --kafka-config, not in its URL")
        self._url, self._cluster, self._unknown = url, cluster, dict[int | UUID, float]()
        self._lock = threading.Lock()
        own = {key: _typed(key, text) for key, text in cluster.registry_settings.items()}
        settings = {"timeout": 5, "max.retries": 0, **own, "url": url}
        try:
            self._client = SchemaRegistryClient(settings)
        except (ValueError, TypeError, OSError) as error:
            raise InputError(f"--schema-registry {url}: {cluster.explain(error)}") from None

    def schema(self, schema_id: int | UUID) -> RegisteredSchema | None:
        """None if the registry says that it has no such schema, or lacks one that it refers to."""
        with self._lock:
            return self._fetch(schema_id)

    def _fetch(self, schema_id: int | UUID) -> RegisteredSchema | None:
        now = time.monotonic()
        self._unknown = {
            n: at for n, at in self._unknown.items() if now - at < _NEGATIVE_CACHE_SECONDS
        }
        if schema_id in self._unknown or (isinstance(schema_id, int) and schema_id >= 2**31):
            return None
        try:
            if isinstance(schema_id, UUID):
                found = self._client.get_schema_by_guid(str(schema_id))
            else:
                found = self._client.get_schema(schema_id)
            return RegisteredSchema(
                found.schema_type or "AVRO", found.schema_str or "", self._named(found)
            )
        except Exception as error:  # Its HTTP library's errors have no class in common.
            if getattr(error, "http_status_code", None) == 404 and not self._is_foreign_404(error):
                self._unknown[schema_id] = now
                return None
            reason = self._cluster.explain(error)[:300]
            raise Unavailable(f"the schema registry at {self._url}: {reason}") from None

    def _is_foreign_404(self, error: Exception) -> bool:
        """A registry's own 404s have five-digit codes. Others come from a wrong URL or a proxy."""
        return not 40400 <= (getattr(error, "error_code", None) or 0) < 40500

    def _named(self, schema: Any) -> dict[str, object]:
        """The schemas that it refers to, at any depth, by their names."""
        named, waiting = {}, list(schema.references or ())
        while waiting and len(named) < _MAX_REFERENCES:
            if (reference := waiting.pop()).name not in named:
                # Messages outlive a soft delete of their schema, or of one that it refers to.
                place = reference.subject, reference.version
                found = self._client.get_version(*place, deleted=True).schema
                is_avro = (found.schema_type or "AVRO") == "AVRO"
                named[reference.name] = json.loads(found.schema_str or "") if is_avro else None
                waiting += found.references or ()
        return named
