"""The map and the lines of a pair's node, driven past their limits in docs/limits.md."""

import json

from pressure import MIB, OverloadCase, is_closed, line, send_to_all, thread_held
from support import Node, wait_for


class Pair(OverloadCase):
    def test_a_full_map_and_lines_that_never_end(self):
        node = Node(self, ["--role", "monitored", "--log_kv", "false"])
        self.cap(node, 2 * 256 + 150, threads=1000)
        client = self.connect(node.port)
        with client.makefile("rb") as answers:

            def ask(**fields):
                client.sendall(line(**fields))
                return json.loads(answers.readline())

            value = "v" * (MIB // 2)
            stored = [ask(type="KV_SET", key=str(n), value=value)["ok"] for n in range(2000)]
            self.assertEqual(stored.count(True), 511)
            senders = [self.connect(node.port) for _ in range(900)]
            send_to_all(senders, b"x" * (MIB - 1))
            wait_for(lambda: sum(map(is_closed, senders)), lambda closed: closed > 600)
            self.assertEqual(ask(type="HEARTBEAT_PING")["type"], "HEARTBEAT_ACK")

    def test_raced_connections_that_ping_and_do_not_read(self):
        node = Node(self, ["--role", "monitored", "--check_mode", "race"])
        self.cap(node, 60, threads=250)
        ping = line(type="HEARTBEAT_PING")
        senders = [self.connect(node.port, ping, window=1024) for _ in range(200)]
        for _ in range(1000):
            send_to_all(senders, ping)
        with self.connect(node.port, ping).makefile("rb") as answers:
            self.assertEqual(json.loads(answers.readline())["type"], "HEARTBEAT_ACK")

    def test_acks_that_a_racing_detector_s_reader_leaves_unread(self):
        race = ["--check_mode", "race", "--hb_interval_ms", 1, "--hb_timeout_ms", 5000]
        peer = Node(self, ["--role", "monitored"])
        node = Node(self, ["--role", "detector", "--peer_addr", peer.address, *race])
        node.wait_for_log("hb_ack_recv")
        self.cap(node, 20)
        with thread_held(node, "reader"):
            wait_for(lambda: len(node.logged("hb_ping_sent")) > 8000)
        self.assertEqual(node.logged("declared_dead"), [])
