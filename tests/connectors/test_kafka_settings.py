"""--kafka-config: ordinary settings, and MSK's IAM login against a stand-in for its broker."""

import base64
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from urllib.parse import parse_qs, urlsplit

import pytest
from aws_msk_iam_sasl_signer import MSKAuthTokenProvider

from ftbi.connectors.kafka import msk
from ftbi.connectors.kafka.clients import Cluster, Unavailable
from ftbi.connectors.kafka.source.registry import Registry
from ftbi.schemas import InputError
from tests.support.services.registry import MockRegistry
from tests.support.services.sasl_broker import SaslBroker
from tests.support.streaming import until

IAM = "sasl.mechanism=AWS_MSK_IAM", "security.protocol=SASL_PLAINTEXT", "aws.region=eu-west-1"


@pytest.fixture
def cluster(tmp_path):
    def with_settings(*lines, address="kafka://127.0.0.1:1/t"):
        (tmp_path / "config").write_text("\n".join(lines))
        return Cluster(address, str(tmp_path / "config"))

    return with_settings


@pytest.fixture
def aws(monkeypatch):
    """Credentials come from the environment, and from nowhere else."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "FIRST")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "secret")


def signed(token):
    """The access key, the region and the action of the presigned URL that a token is."""
    query = parse_qs(urlsplit(base64.urlsafe_b64decode(token + "==").decode()).query)
    key, _, region, *_ = query["X-Amz-Credential"][0].split("/")
    return key, region, query["Action"][0]


def test_the_registrys_numeric_settings_are_used(cluster):
    numbers = "timeout=2.5", "max.retries=2", "retries.wait.ms=1", "cache.capacity=10"
    with MockRegistry() as server:
        registry = Registry(server.url, cluster(*(f"schema.registry.{n}" for n in numbers)))
        assert registry.schema(7).kind == "AVRO"
        server.failure = 503
        with pytest.raises(Unavailable):
            registry.schema(8)
    assert server.requests["/schemas/ids/8"] == 3


@pytest.mark.parametrize("line", ["timeout=5s", "timeout=0", "max.retries=-1", "max.retries=inf"])
def test_a_wrong_number_is_named(cluster, line):
    with pytest.raises(InputError, match=f"schema.registry.{line.partition('=')[0]} must be"):
        Registry("http://127.0.0.1:1", cluster(f"schema.registry.{line}"))


def test_every_client_takes_settings_with_no_dot_and_a_stray_line_is_not_repeated(cluster):
    chosen = cluster("partitioner=fnv1a", "log_level=3", "acks=all", "retries=9")
    chosen.admin(), chosen.consumer().close(), chosen.producer("murmur2")
    with pytest.raises(InputError, match="partitioner"):
        cluster("partitioner=nonesuch").producer("murmur2")
    with pytest.raises(InputError, match="line 1: expected"):
        cluster("c2vjcmv0==")


def test_each_kind_of_client_logs_in_with_a_signed_token(cluster, aws):
    expected = "FIRST", "eu-west-1", "kafka-cluster:Connect"
    with SaslBroker(lambda token: signed(token) == expected) as broker:
        ours = cluster(*IAM, address=broker.address)
        theirs = cluster(*IAM, "aws.region=us-east-1", address=broker.address)
        kinds = theirs.admin, ours.admin, ours.consumer, partial(ours.producer, "murmur2")
        with ThreadPoolExecutor(len(kinds)) as pool:  # Each takes a second to make.
            refused, *clients = pool.map(lambda make: make(), kinds)
        assert [*map(ours.topics, clients)] == [{}] * 3
        with pytest.raises(Unavailable, match="Access denied"):
            theirs.topics(refused, 0.3)


def test_an_idle_client_renews_its_token_even_after_credentials_fail(cluster, aws, monkeypatch):
    def short_lived(region):
        return generate(region)[0], (time.time() + 0.5) * 1000

    generate = MSKAuthTokenProvider.generate_auth_token
    monkeypatch.setattr(MSKAuthTokenProvider, "generate_auth_token", short_lived)
    monkeypatch.setattr(msk, "_RETRY_SECONDS", 0.5)
    with SaslBroker(lambda token: signed(token)[0] == "SECOND") as broker:
        client = (ours := cluster(*IAM, address=broker.address)).admin()
        monkeypatch.delenv("AWS_ACCESS_KEY_ID")
        until(lambda: "no AWS credentials" in ours.cannot_reach(""))
        monkeypatch.setenv("AWS_ACCESS_KEY_ID", "SECOND")
        assert ours.topics(client) == {}


def test_the_region_comes_from_a_brokers_name_and_tls_is_the_default(aws):
    for name in ("b-1.c.x.c2.kafka", "boot-x.c1.kafka-serverless"):
        login = msk.IamLogin({}, f"{name}.ap-south-1.amazonaws.com:9098")
        assert signed(login.token()[0])[1] == "ap-south-1"
    assert login.client_settings({})["security.protocol"] == "SASL_SSL"


def test_what_the_login_lacks_is_named(cluster, aws, monkeypatch):
    with pytest.raises(InputError, match=r"add aws\.region"):
        cluster(IAM[0])
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(InputError, match="no AWS credentials were found"):
        cluster(*IAM)
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(InputError, match=r"ftbi\[aws\]"):
        cluster(*IAM)
