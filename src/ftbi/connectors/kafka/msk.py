"""Amazon MSK's IAM login: OAUTHBEARER, with a token from AWS's signer library."""

import os
import re
import threading
import time

from ...schemas.errors import InputError
from ...schemas.records import Json

MECHANISM, REGION = "AWS_MSK_IAM", "aws.region"
"""The Java client's name for the mechanism, and our own setting. librdkafka has neither."""
_MECHANISM_KEYS = ("sasl.mechanism", "sasl.mechanisms")
_BROKER = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")
_RETRY_SECONDS = 10.0


def _region(settings: dict[str, str], servers: str) -> str:
    named = _BROKER.search(servers)
    from_environment = os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION")
    if not (region := settings.get(REGION) or (named and named[1]) or from_environment):
        raise InputError(f"{MECHANISM} needs the cluster's region; add {REGION} to --kafka-config")
    return region


class IamLogin:
    """A cluster's clients share a token, as finding credentials can take a request or two."""

    def __init__(self, settings: dict[str, str], servers: str) -> None:
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            raise InputError(f"{MECHANISM} needs an extra: pip install 'ftbi[aws]'") from None
        self._generate = MSKAuthTokenProvider.generate_auth_token
        self._region, self._lock = _region(settings, servers), threading.Lock()
        self._token, self._expires_at, self._renew_at = "", 0.0, 0.0
        self.error = ""
        """Why the token could not be renewed."""
        self.token()
        if self.error:
            raise InputError(self.error)

    @staticmethod
    def is_chosen(settings: dict[str, str]) -> bool:
        return any(settings.get(key, "").upper() == MECHANISM for key in _MECHANISM_KEYS)

    def client_settings(self, settings: Json) -> Json:
        own = {
            key: value for key, value in settings.items() if key not in (*_MECHANISM_KEYS, REGION)
        }
        login = {"sasl.mechanism": "OAUTHBEARER", "oauth_cb": self.token}
        return {"security.protocol": "SASL_SSL"} | own | login

    def token(self, _: object = None) -> tuple[str, float]:
        """It never raises. The broker refuses a token that has expired, and the stream waits."""
        with self._lock:
            if (now := time.time()) >= self._renew_at:
                self._renew(now)
            return self._token, self._expires_at

    def _renew(self, now: float) -> None:
        try:
            self._token, milliseconds = self._generate(self._region)
        except Exception as error:  # Its errors have no class in common.
            # With no credentials at all, the signer looks for an attribute of None.
            reason = "no AWS credentials were found" if isinstance(error, AttributeError) else error
            self.error = f"cannot sign in to MSK: {reason}"
            self._renew_at, self._expires_at = now + _RETRY_SECONDS / 2, now + _RETRY_SECONDS
        else:
            self.error, self._expires_at = "", milliseconds / 1000
            # The credentials that signed it may expire before it does.
            self._renew_at = now + (self._expires_at - now) / 10
