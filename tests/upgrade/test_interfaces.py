"""Routes, messages, metrics and log lines keep their fields."""

import contextlib
import http.client
import json
import socket

from releases import Comparison, fields
from support import PATIENCE, Node, wait_for

GUEST = "127.0.0.1:9"
REQUESTS = [
    ("PUT", "/kv/a", 1),
    ("PUT", "/kv/a", {"count": 2}),
    ("PUT", "/kv/leased?lease=0", 3),
    ("PUT", "/kv/a?lease=nobody", 3),
    ("GET", "/kv/a", None),
    ("HEAD", "/kv/a", None),
    ("GET", "/kv/leased?revisions=1", None),
    ("GET", "/kv/?limit=1", None),
    ("GET", "/kv/?prefix=a&values=1", None),
    ("GET", "/watch?timeout_ms=1", None),
    ("POST", "/members/pairs_by_time", {"limit": 1}),
    ("POST", "/members/pairs_by_time", {"prefix": "none"}),
    ("DELETE", "/kv/a", None),
    ("DELETE", "/kv/never", None),
    ("GET", "/kv/never", None),
    ("POST", "/members", [{"id": GUEST, "last_heartbeat": 1}]),
    ("POST", "/members/join", {"id": "guest", "address": GUEST, "joined_timestamp": 1}),
    ("GET", "/members", None),
    ("POST", "/members/retire", {"id": "m"}),
    ("DELETE", "/members/leave", {"id": "guest"}),
    ("GET", "/members?all=1", None),
    ("GET", "/health", None),
    ("GET", "/ready", None),
    ("GET", "/metrics", None),
    ("GET", "/nowhere", None),
]
PAIR_MESSAGES = [
    {"type": "HEARTBEAT_PING", "seq": 1, "ts_ms": 5},
    {"type": "KV_GET", "key": "x"},
    {"type": "KV_SET", "key": "x", "value": "42"},
    {"type": "KV_GET", "key": "x"},
    {"type": "UNKNOWN"},
]
STAR_MESSAGES = [
    {"type": "WORKER_PING", "worker_id": "leaves", "generation": 1, "seq": 1},
    {"type": "WORKER_PING", "worker_id": "leaves", "generation": 2},
    {"type": "WORKERS"},
    {"type": "WORKER_LEAVE", "worker_id": "leaves"},
    {"type": "WORKER_PING", "worker_id": "dies", "hb_interval_ms": 60_000},
]


def routes(node):
    connection = http.client.HTTPConnection("127.0.0.1", node.port, timeout=PATIENCE)
    with contextlib.closing(connection):
        for number, (method, path, body) in enumerate(REQUESTS):
            connection.request(method, path, None if body is None else json.dumps(body))
            answer = connection.getresponse()
            name, text = f"{number}: {method} {path}", answer.read().decode()
            yield f"{name} gets {answer.status}"
            yield from (f"{name} has {header.lower()}" for header in answer.headers)
            if path == "/metrics":
                lines = text.splitlines()
                yield from (line for line in lines if line.startswith("# TYPE"))
                yield from (line.rsplit(" ", 1)[0] for line in lines if line[0] != "#")
            elif text:
                yield from fields(json.loads(text), name)


def answers(node, messages):
    with socket.create_connection(("127.0.0.1", node.port), PATIENCE) as connection:
        lines = connection.makefile("r")
        for number, message in enumerate(messages):
            connection.sendall(json.dumps(message).encode() + b"\n")
            answer = json.loads(lines.readline())
            yield from fields(answer, f"{number}: {message['type']} gets {answer['type']}")
        lines.close()


def log_fields(node, skip=()):
    """Stop a node, and name the fields of each event in its log."""
    node.terminate()
    # A busy machine causes these in one run and not in the next.
    by_chance = {"observer_stalled", "member_suspected", "join_waiting", "watch_failed", *skip}
    for line in node.lines():
        if line["event"] not in by_chance:
            yield from fields(line, f"{line['node_id']} logs {line['event']}")


class Interfaces(Comparison):
    def test_routes_keep_their_statuses_headers_fields_and_metrics(self):
        self.assert_kept(lambda build: routes(self.member("m", binary=build.kvnode)), at_least=200)

    def test_the_pair_keeps_its_messages_and_log(self):
        def observe(build):
            monitored = Node(self, ["--role", "monitored"], binary=build.kvnode)
            flags = ["--role", "detector", "--peer_addr", monitored.address, "--recover"]
            detector = Node(self, flags, binary=build.kvnode)
            detector.wait_for_log("hb_ack_recv")
            yield from answers(monitored, PAIR_MESSAGES)
            yield from log_fields(monitored)
            detector.wait_for_log("declared_dead")
            monitored.start_again()
            detector.wait_for_log("declared_alive")
            yield from log_fields(detector)

        self.assert_kept(observe, at_least=200)

    def test_the_star_keeps_its_messages_and_log(self):
        def observe(build):
            flags = ["--role", "leader", "--hb_timeout_ms", 2000, "--log_level", "debug"]
            leader = Node(self, flags, binary=build.kvnode)
            yield from answers(leader, STAR_MESSAGES)
            leader.wait_for_log("declared_dead")
            yield from log_fields(leader)

        self.assert_kept(observe, at_least=100)

    def test_members_keep_their_log(self):
        def observe(build):
            first = self.member("first", timeout_ms=2000, binary=build.kvnode)
            second = self.member("second", via=first, timeout_ms=2000, binary=build.kvnode)
            third = self.member("third", via=first, timeout_ms=2000, binary=build.kvnode)
            wait_for(lambda: len(first.logged("member_joined")) >= 2)
            second.kill()
            first.wait_for_log("declared_dead")
            second.start_again()
            first.wait_for_log("declared_alive")
            third.terminate()
            first.wait_for_log("member_left")
            yield from log_fields(first, skip=["sync_repair", "member_alive", "sync_waiting"])

        self.assert_kept(observe, at_least=100)
