"""A leader's queues, streams and tables, each driven past its limit in docs/limits.md."""

import json
import shutil
from collections import Counter

from pressure import OverloadCase, line, thread_held
from support import wait_for, wait_until_equal

TAGS = {"n": "v" * 500}


def ping(number, **more):
    return line(type="WORKER_PING", worker_id=f"{number:0256}", generation=1, **more)


def ping_and_leave(number):
    return ping(number) + line(type="WORKER_LEAVE", worker_id=f"{number:0256}", generation=1)


class Leader(OverloadCase):
    def leader(self, *flags, **timeout):
        return super().leader("--metrics_port", 0, *flags, **timeout)

    def send_all(self, connection, message_of, numbers):
        """Send a message for each number, and count the answers by their type."""
        types = Counter()
        with connection.makefile("rb") as answers:
            for first in range(0, len(numbers), 100):
                batch = b"".join(map(message_of, numbers[first : first + 100]))
                connection.sendall(batch)
                types.update(answers.readline().split(b'"')[3] for _ in range(batch.count(b"\n")))
        return types

    def first_message(self, connection):
        with connection.makefile("rb") as answers:
            return json.loads(answers.readline())

    def test_goodbyes_and_the_events_that_are_kept(self):
        node = self.cap(self.leader(), 120)
        start = self.first_message(self.connect(node.port, line(type="SUBSCRIBE")))["cursor"]
        self.assertNotIn(
            b"ERROR", self.send_all(self.connect(node.port), ping_and_leave, range(400_000))
        )
        resumed = self.first_message(self.connect(node.port, line(type="SUBSCRIBE", since=start)))
        self.assertEqual([resumed["gap"], resumed["count"]], [True, 0])

    def test_changes_waiting_for_a_data_folder_that_hangs(self):
        folder = self.new_path()
        node = self.cap(self.leader("--data_dir", folder), 200)
        with thread_held(node, "saver"):
            self.send_all(self.connect(node.port), ping_and_leave, range(400_000))
            self.send_all(self.connect(node.port), ping, range(400_000, 400_010))
        wait_for(lambda: f"{400_009:0256}" in (folder / "workers.jsonl").read_text())

        def workers_after_a_restart():
            copy = self.new_path()
            copy.mkdir()
            shutil.copy(folder / "workers.jsonl", copy)
            return self.metrics(self.leader("--data_dir", copy))["kvnode_workers"]

        wait_until_equal(workers_after_a_restart, 10)

    def test_deaths_waiting_for_a_command_and_named_in_the_metrics(self):
        hook = ["--on_event", "exec sleep 5", "--on_event_timeout_ms", 5000]
        # Each command is held for the runner and for the data folder, with the longest id and tags.
        node = self.cap(self.leader(*hook, "--data_dir", self.new_path(), timeout_ms=1000), 1200)
        # One connection is one thread, whose freed memory the allocator uses again.
        connection = self.connect(node.port)
        for first in range(0, 400_000, 50_000):
            self.send_all(connection, lambda n: ping(n, tags=TAGS), range(first, first + 50_000))
            wait_until_equal(lambda: self.metrics(node)["kvnode_workers"], 0)
        dropped = 'kvnode_dropped_events_total{queue="on_event"}'
        wait_for(lambda: self.metrics(node)[dropped] > 299_000)
        named = [name for name in self.metrics(node) if name.startswith("kvnode_peer_dead")]
        self.assertEqual(len(named), 1000)

    def test_a_full_table_and_those_who_ask_for_it_and_do_not_read(self):
        node = self.cap(self.leader(timeout_ms=600_000), 800, threads=700)
        types = self.send_all(self.connect(node.port), lambda n: ping(n, tags=TAGS), range(110_000))
        self.assertEqual(types, {b"HEARTBEAT_ACK": 100_000, b"ERROR": 10_000})
        askers = [
            self.connect(node.port, line(type=kind)) for kind in ["WORKERS", "SUBSCRIBE"] * 300
        ]
        types = Counter(asker.recv(64).split(b'"')[3] for asker in askers)
        self.assertGreater(types[b"ERROR"], 300)
        self.assertEqual(
            self.send_all(self.connect(node.port), ping, range(1)), {b"HEARTBEAT_ACK": 1}
        )

    def test_connections_of_one_worker(self):
        node = self.cap(self.leader("--crash_evidence"), 100, threads=2000)
        connections = [self.connect(node.port, ping(0, holds_connection=True)) for _ in range(2000)]
        types = {self.first_message(connection)["type"] for connection in connections}
        self.assertEqual(types, {"HEARTBEAT_ACK"})
        for connection in connections[1:]:
            connection.close()
        connections[0].sendall(line(type="WORKERS"))
        self.assertEqual(self.first_message(connections[0])["count"], 1)
