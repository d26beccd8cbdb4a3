"""TLS, logins and rights against a real broker, and how the check of topics explains them."""

import asyncio
import base64
import logging

import pytest

from monitor.clients.kafka.check import check_topics
from monitor.clients.kafka.errors import KafkaClientError
from monitor.clients.kafka.options import client_options
from monitor.clients.kafka.producer import publish
from monitor.config import ConfigError
from tests.support.hook import Hook
from tests.support.kafka import PASSWORD, USERNAME, unsigned_token
from tests.support.kafka_source import Sink, numbered, section, shorten_intervals, warnings
from tests.support.waiting import eventually, free_port


@pytest.fixture(autouse=True)
def _short_intervals(monkeypatch):
    shorten_intervals(monkeypatch)


def secured(kafka, topic, listener, mechanism=None, password=PASSWORD):
    keys = {}
    if listener.endswith("SSL"):
        keys["tls"] = {"ca_file": kafka.ca_file}
    if listener == "SSL":
        keys["tls"] |= {"cert_file": kafka.cert_file, "key_file": kafka.key_file}
        keys["tls"]["key_password"] = password
    if mechanism:
        keys["sasl"] = {"mechanism": mechanism, "username": USERNAME, "password": password}
    return section(kafka.address(listener), topic, **keys)


@pytest.mark.parametrize(
    ("listener", "mechanism"),
    [
        ("SSL", None),
        ("SASL_PLAINTEXT", "PLAIN"),
        ("SASL_PLAINTEXT", "SCRAM-SHA-256"),
        ("SASL_SSL", "PLAIN"),
        ("SASL_SSL", "SCRAM-SHA-512"),
    ],
)
async def test_tls_and_sasl_work_both_ways(kafka, monkeypatch, listener, mechanism):
    monkeypatch.setenv("TEST_PASSWORD", PASSWORD)
    config = secured(kafka, kafka.create_topic(), listener, mechanism, {"env": "TEST_PASSWORD"})
    await publish(config, [("shop", b"hello")])
    await (sink := Sink()).drain(config)
    assert sink.values == [b"hello"]


def with_token(kafka, topic, **sasl):
    sasl |= {"mechanism": "OAUTHBEARER"}
    return section(kafka.address("SASL_SSL"), topic, tls={"ca_file": kafka.ca_file}, sasl=sasl)


async def test_an_expired_token_fails_until_its_file_is_renewed(kafka, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    (file := tmp_path / "token").write_text(expired := unsigned_token(-30))
    config = with_token(kafka, kafka.create_topic(), token={"file": str(file)})
    async with Sink().reading(config) as source:
        await eventually(lambda: "refuses the token" in source.status.error)
        file.write_text(unsigned_token())
        await eventually(lambda: source.status.caught_up)
    assert expired not in caplog.text


async def test_one_token_from_the_client_credentials_grant_serves_every_connection(kafka):
    answers = [401, (200, {"error": "none"})]
    grant = (200, {"access_token": unsigned_token(), "expires_in": "3600"})
    with Hook(lambda *_: answers.pop(0) if answers else grant) as issuer:
        login = dict(username="id", password="s:cret", scope="kafka", extensions={"pool": "a"})
        config = with_token(kafka, kafka.create_topic(), token_url=issuer.url, **login)
        for message in ("cannot get a token: .* answered 401", "without an access_token"):
            with pytest.raises(KafkaClientError, match=message):
                await publish(config, [])
        await publish(config, [("shop", b"hello")])
        await (sink := Sink()).drain(config)
    assert sink.values == [b"hello"]
    assert issuer.bodies == [{"grant_type": "client_credentials", "scope": "kafka"}] * 3
    assert base64.b64decode(issuer.headers[0]["Authorization"].split()[1]) == b"id:s%3Acret"


@pytest.mark.parametrize(
    ("sasl", "message"),
    [
        ({"mechanism": "PLAIN", "username": "a"}, "password: is required"),
        ({"mechanism": "PLAIN", "token": "a"}, "only for the mechanism OAUTHBEARER"),
        ({"mechanism": "OAUTHBEARER"}, "either token or token_url"),
        ({"mechanism": "OAUTHBEARER", "token_url": "http://localhost"}, "username: is required"),
    ],
)
def test_a_login_that_lacks_a_part_is_refused(sasl, message):
    with pytest.raises(ConfigError, match=message):
        section("localhost", "any", sasl=sasl)


async def test_the_check_and_the_source_name_what_is_wrong_with_a_topic(kafka):
    full, empty, hidden, unreadable = (kafka.create_topic(2) for _ in range(4))
    kafka.produce(full, numbered(0, 3))
    kafka.allow_only(hidden)
    kafka.allow_only(unreadable, "DESCRIBE")
    kafka.allow_only(full, "READ")

    async def expect(config, state, words):
        (found,) = await check_topics(config)
        assert (found.state, words in found.message) == (state, True), found
        async with Sink().reading(config) as source:
            if state == "failing":
                await eventually(lambda: words in source.status.error)
            else:
                await eventually(lambda: source.status.caught_up)
                assert source.status.is_empty == (state == "empty")

    cases = [
        (full, "working", "about 3 records"),
        (empty, "empty", "no records"),
        ("mistyped", "failing", "the topic mistyped does not exist"),
        (hidden, "failing", f"not authorized for the topic {hidden}"),
        (unreadable, "failing", f"not authorized for the topic {unreadable}"),
    ]
    await asyncio.gather(
        *(
            expect(secured(kafka, topic, "SASL_PLAINTEXT", "PLAIN"), *rest)
            for topic, *rest in cases
        ),
        expect(section(f"127.0.0.1:{free_port()}", full), "failing", "Connection refused"),
    )


async def test_the_check_of_a_cluster_creates_nothing(kafka):
    events, lossy = kafka.create_topic(), kafka.create_topic()
    found = await check_topics(section(kafka.servers, events, state_topic=lossy))
    assert [check.state for check in found] == ["empty", "failing", "empty"]
    words = ("only 1 in-sync replica", "cleanup.policy=delete", "the first member creates it")
    assert all(word in check.message for word, check in zip(words, found, strict=True))
    assert f"{lossy}.board" not in kafka.admin.list_topics().topics


async def test_a_wrong_password_is_named_once_and_its_file_is_read_again(kafka, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    secret = tmp_path / "password"
    secret.write_text("not-this-one\n")
    config = secured(kafka, kafka.create_topic(), "SASL_PLAINTEXT", "PLAIN", {"file": str(secret)})
    async with Sink().reading(config) as source:
        await eventually(lambda: "Authentication failed" in source.status.error)
        secret.write_text(f"{PASSWORD}\n")
        await eventually(lambda: source.status.caught_up)
    assert warnings(caplog) == ["cannot read from kafka"]
    assert PASSWORD not in caplog.text and "not-this-one" not in caplog.text


@pytest.mark.parametrize(
    ("listener", "keys", "hint"),
    [
        ("SASL_SSL", {"tls": {}}, "check kafka.tls.ca_file"),
        ("SSL", {}, "check kafka.tls and kafka.sasl"),
        ("SASL_PLAINTEXT", {}, "check kafka.tls and kafka.sasl"),
        ("PLAINTEXT", {"tls": {}}, "check kafka.tls and kafka.sasl"),
    ],
)
async def test_the_wrong_kind_of_security_gets_a_hint(kafka, listener, keys, hint):
    with pytest.raises(KafkaClientError, match=hint):
        await publish(section(kafka.address(listener), "any", **keys), [])


def test_an_encrypted_key_without_its_password_is_an_error_and_no_prompt(kafka):
    tls = {"cert_file": kafka.cert_file, "key_file": kafka.key_file}
    with pytest.raises(KafkaClientError, match="needs key_password"):
        client_options(section(kafka.servers, "any", tls=tls))
