"""Opaque planning over real HTTP, with `patternveil serve` in a process of its own."""

import datetime
import json
import socketserver
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from ipaddress import ip_address

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from patternveil import Consumer, InputError, Policy, Targets, make_plan
from patternveil.consumer.service.scoring import PlanScorer
from patternveil.consumer.simulation import Simulation
from tests.policies import KEY, SENSORS, sensor_events, targets_text

POLICY = Policy.parse(SENSORS)
HISTORY = sensor_events(0, 160)
TEXT = targets_text(secret_name="PATTERN (A A) DEFINE A AS x > 12 AND mood <> 'calm'")
TARGETS = Targets.parse(TEXT)
PLAN = make_plan(POLICY)
DESCRIBED = json.loads(PLAN.to_json())


@contextmanager
def serving(folder, *options):
    (folder / "targets.toml").write_text(TEXT)
    HISTORY.write_csv(folder / "history.csv")
    command = [
        sys.executable,
        "-m",
        "patternveil",
        "serve",
        "targets.toml",
        "--port",
        "0",
        *options,
    ]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server.stderr.readline().split()[-1]
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("consumer"), "--history", "history.csv") as address:
        yield address


def post(url, path, **request):
    return httpx.post(url + path, timeout=60, trust_env=False, **request)


@pytest.mark.parametrize("method", ["stepwise", "tuned"])
def test_opaque_planning_reaches_what_transparent_does(url, method):
    f1 = Simulation(PLAN, TARGETS, HISTORY).f1
    opaque = make_plan(POLICY, consumer=url, method=method)
    transparent = make_plan(POLICY, TARGETS, method=method, history=HISTORY)
    assert opaque.span == 2
    assert f1(opaque) >= f1(transparent) - 0.01
    assert f1(opaque) > f1(PLAN) + 0.05


class Watched(Consumer):
    def upload(self, history):
        self.uploads = [*getattr(self, "uploads", []), history]
        return super().upload(history)


@pytest.mark.parametrize("share", ["copy", "synthetic"])
def test_private_history_travels_only_protected(url, share):
    private, consumer = sensor_events(5).with_columns(undeclared=1), Watched(url)
    plan = make_plan(
        POLICY, consumer=consumer, private_history=private, share=share, key=KEY, time_limit=1
    )
    (sent,) = consumer.uploads
    assert "undeclared" not in sent.columns
    assert (sent["x"] == private["x"]).mean() < 0.2
    assert plan.certificates["alarm"] <= 3


def test_decoys_come_with_a_warning_and_hold_the_original(url):
    private, consumer = sensor_events(5, 10), Watched(url)
    with pytest.warns(UserWarning, match="not differential privacy"):
        make_plan(
            POLICY, consumer=consumer, private_history=private, share="decoys", decoys=2, stop_at=0
        )
    assert sorted(sent["x"].equals(private["x"]) for sent in consumer.uploads) == [
        False,
        False,
        True,
    ]


def test_no_answer_shows_a_query(url):
    lacking_x = make_plan(
        Policy.parse(SENSORS.replace("attributes.x", "attributes.w").replace("AS x", "AS w"))
    )
    uploaded = Consumer(url).upload(HISTORY.rename({"x": "w"}))
    unfit = post(
        url, "/v1/scores", json={"plans": [json.loads(lacking_x.to_json())], "history": uploaded}
    )
    schema = httpx.get(f"{url}/openapi.json", trust_env=False)
    assert unfit.status_code == 422
    assert set(schema.json()["paths"]) == {"/v1/span", "/v1/histories", "/v1/scores"}
    for secret in ("secret_name", "PATTERN (", "'x'", "calm"):
        assert secret not in unfit.text + schema.text


@pytest.mark.parametrize(
    ("path", "request_", "status"),
    [
        ("/v1/scores", {"content": b"{"}, 422),
        ("/v1/scores", {"json": {"plans": [{}]}}, 422),
        ("/v1/scores", {"json": {"plans": [DESCRIBED] * 33}}, 422),
        ("/v1/scores", {"json": {"plans": [{"channels": [{"tables": [{"size": 10**9}]}]}]}}, 422),
        ("/v1/scores", {"json": {"plans": [DESCRIBED], "history": "unknown"}}, 422),
        ("/v1/scores", {"content": iter([b"{}"])}, 411),
        ("/v1/scores", {"json": {}, "headers": {"Origin": "null"}}, 401),
        ("/v1/histories", {"content": b"\xff\xfe", "headers": {"Content-Type": "text/csv"}}, 422),
    ],
)
def test_bad_requests_are_refused_with_a_reason(url, path, request_, status):
    answer = post(url, path, **request_)
    assert (answer.status_code, type(answer.json()["detail"])) == (status, str)


def test_equal_requests_are_scored_once():
    scorer = PlanScorer(TARGETS, HISTORY)
    assert scorer.f1(DESCRIBED, None) == scorer.f1(json.loads(PLAN.to_json()), None)
    assert scorer.plans_scored == 1


def write_certificate(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test")])
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + datetime.timedelta(1))
        .add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ip_address("127.0.0.1"))]), False
        )
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )


def test_tls_the_token_and_the_limits(tmp_path):
    write_certificate(tmp_path)
    (tmp_path / "token").write_text("sesame\n")
    options = ["--tls-cert", "cert.pem", "--tls-key", "key.pem", "--token-file", "token"]
    with serving(tmp_path, *options, "--rate", "3", "--max-request-mib", "1") as url:
        trusting = {"ca_file": tmp_path / "cert.pem"}
        consumer = Consumer(url, token="sesame", **trusting)
        assert consumer.span().span == 2
        with pytest.raises(InputError, match="certificate"):
            Consumer(url, token="sesame").span()
        with pytest.raises(InputError, match=r"401.*token is missing or wrong"):
            Consumer(url, token="barley", **trusting).span()
        with pytest.raises(InputError, match="no history of its own"):
            consumer.scores([PLAN])
        with pytest.raises(InputError, match=r"413|cannot be reached"):
            consumer.upload(sensor_events(0, 600))
        with pytest.raises(InputError, match="429"):
            for _ in range(5):
                Consumer(url, token="sesame", timeout=1.9, **trusting).span()


def answering(body, length=None, status=200):
    length = len(body) if length is None else length
    return lambda line: line.sendall(
        b"HTTP/1.1 %d OK\r\nContent-Length: %d\r\n\r\n%s" % (status, length, body)
    )


def trickling(line):
    line.sendall(b"HTTP/1.1 200 OK\r\nX: ")
    for _ in range(30):
        line.sendall(b"x")
        time.sleep(0.1)


@pytest.mark.parametrize(
    ("behave", "cause"),
    [
        (answering(b'{"span": 0}'), "not an answer"),
        (answering(b'{"span": 1, "f1": [NaN]}'), "not an answer"),
        (answering(b'{"span": 1, "f1": [7]}'), "not an answer"),
        (answering(b'{"span": 1, "f1": [], "epsilon": 99}'), "an F1 from 0 to 1 for each plan"),
        (answering(b"<html>"), "not an answer"),
        (answering(b'{"span"', 99), "cannot be reached"),
        (answering(b'{"detail": "too long."}', status=413), r"answered 413: 'too long'\.$"),
        (trickling, "no answer within 2 seconds"),
    ],
)
def test_a_consumer_that_lies_stalls_or_dies_gives_a_clear_error(behave, cause):
    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            headers = b"".join(iter(self.rfile.readline, b"\r\n")).lower()
            self.rfile.read(int(headers.partition(b"content-length:")[2].partition(b"\r")[0] or 0))
            behave(self.request)

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        consumer = Consumer(f"http://127.0.0.1:{server.server_address[1]}", timeout=2)
        with pytest.raises(InputError, match=cause):
            make_plan(POLICY, consumer=consumer)
        server.shutdown()
