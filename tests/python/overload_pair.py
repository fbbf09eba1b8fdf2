"""The map and the lines of a pair's node, driven past their limits in docs/limits.md."""

import json

from pressure import MIB, OverloadCase, is_closed, line, send_to_all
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
