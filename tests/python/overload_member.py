"""A member's queues, streams and tables, each driven past its limit in docs/limits.md."""

import json
import time
from collections import Counter

from pressure import (
    MIB,
    Answer,
    OverloadCase,
    call,
    is_closed,
    read_to_end,
    request,
    send_to_all,
    thread_held,
)
from support import TOOLS, kvnode, run, wait_for

LARGEST_VALUE = b'"' + b"v" * (MIB - 2) + b'"'


class Member(OverloadCase):
    def clients(self, node, count):
        """Connections that have each had an answer, and so have their threads."""
        connections = []
        for _ in range(count):
            connections.append(self.connect(node.port))
            self.assertEqual(call(connections[-1], "GET", "/health").status, 200)
        return connections

    def assert_serves(self, node):
        wait_for(lambda: call(self.connect(node.port), "PUT", "/kv/after", b"1").status < 300)

    def test_writes_waiting_for_a_disk_that_hangs(self):
        node = self.cap(self.member("a", "--max_connections", 6000), 400, threads=5000)
        writers = self.clients(node, 5000)
        with thread_held(node, "committer"):
            for number, writer in enumerate(writers):
                writer.sendall(request("PUT", f"/kv/k/{number}", b'"%s"' % (b"v" * 8000)))
            answers = Counter((it.status, it.json()["error"]) for it in map(Answer, writers))
        self.assertEqual({status for status, _ in answers}, {503})
        self.assertEqual(sorted(answers.values()), [904, 4096])
        self.assert_serves(node)
        self.assertEqual(call(writers[0], "GET", "/kv/?prefix=k/").json()["keys"], [])

    def test_calls_to_a_peer_that_hangs(self):
        flags = ["--metrics_port", 0, "--suspect_beats", 1000, "--dead_beats", 2000]
        node = self.member("a", *flags, timeout_ms=600_000, gossip_ms=10)
        peer = self.member("b", via=node, timeout_ms=600_000)
        self.cap(node, 60, threads=100)
        peer.pause()
        wait_for(lambda: self.metrics(node)["kvnode_peer_calls_dropped_total"] > 200)
        self.assert_serves(node)

    def test_writes_for_a_leaseholder_that_hangs(self):
        node = self.member("a", timeout_ms=600_000)
        peer = self.member("b", via=node, timeout_ms=600_000)
        self.assertLess(call(self.connect(peer.port), "PUT", "/kv/k?lease=0", b"0").status, 300)
        wait_for(lambda: call(self.connect(node.port), "GET", "/kv/k").status == 200)
        self.cap(node, 150, threads=1100)
        peer.pause()
        writers = self.clients(node, 1000)
        for writer in writers:
            writer.sendall(request("PUT", "/kv/k", b"1"))
        self.assertEqual({Answer(writer).status for writer in writers}, {504})
        self.assert_serves(node)

    def test_rumours_for_a_peer_that_hangs(self):
        node = self.member("a", timeout_ms=600_000)
        peer = self.member("b", via=node, timeout_ms=600_000)
        self.cap(node, 250)
        peer.pause()
        writer = self.connect(node.port)
        for number in range(600):
            self.assertLess(call(writer, "PUT", f"/kv/{number % 5}", LARGEST_VALUE).status, 300)
        call(writer, "PUT", "/kv/last", b"1")
        peer.resume()
        wait_for(lambda: call(self.connect(peer.port), "GET", "/kv/last").status == 200)

    def test_values_kept_for_watches(self):
        node = self.cap(self.member("a"), 250)
        client = self.connect(node.port)
        start = call(client, "GET", "/watch?values=1&timeout_ms=0").json()["cursor"]
        for _ in range(600):
            self.assertLess(call(client, "PUT", "/kv/k", LARGEST_VALUE).status, 300)
        changes, cursor = [], start
        while len(changes) < 600:
            page = call(client, "GET", f"/watch?values=1&since={cursor}")
            self.assertLess(len(page.body), 4 * MIB)
            changes += [change["text"] is not None for change in page.json()["changes"]]
            cursor = page.json()["cursor"]
        self.assertIn(changes.count(True), range(30, 33))
        self.assertEqual(changes, sorted(changes))

    def test_prefixes_remembered_between_watches(self):
        node = self.cap(self.member("a"), 30)
        client = self.connect(node.port)
        for number in range(50_000):
            answer = call(client, "GET", f"/watch?timeout_ms=0&prefix={number:01000}")
            self.assertEqual(answer.status, 200)
        self.assert_serves(node)

    def write_all(self, node, requests):
        """Send them over 64 connections at a time, and count the answers by their status."""
        clients, statuses = self.clients(node, 64), Counter()
        for first in range(0, len(requests), len(clients)):
            batch = list(zip(clients, requests[first : first + len(clients)]))
            for client, data in batch:
                client.sendall(data)
            statuses.update(Answer(client).status for client, _ in batch)
        return statuses

    def test_keys_that_the_council_has_promises_for(self):
        node = self.cap(self.member("a"), 150, threads=130)
        head = b"PUT /kv/%0200d HTTP/1.1\r\nIf-None-Match: *\r\nContent-Length: 1\r\n\r\n1"
        claims = [head % number for number in range(30_000)]
        self.assertEqual(self.write_all(node, claims), {201: 30_000})
        self.assertEqual(self.write_all(node, claims[:1000]), {412: 1000})

    def test_collected_tombstones_that_are_remembered(self):
        node = self.member("a", "--metrics_port", 0, "--tombstone_grace_ms", 0)
        self.member("b", "--ephemeral", via=node).terminate()
        self.cap(node, 300, threads=64)
        puts = [request("PUT", f"/kv/k/{number}", b"1") for number in range(300_000)]
        self.assertEqual(self.write_all(node, puts), {201: 300_000})
        deleter = self.connect(node.port)
        deleter.settimeout(None)
        self.assertEqual(call(deleter, "DELETE", "/kv/?prefix=k/").json()["deleted"], 300_000)
        while left := self.metrics(node)["kvnode_store_tombstones"]:
            wait_for(lambda: self.metrics(node)["kvnode_store_tombstones"] < left)
        self.assert_serves(node)

    def change_tags(self, node, times):
        """Make events of over 1 KiB each, and return the cursor before them."""
        client = self.connect(node.port)
        start = call(client, "GET", "/events?timeout_ms=0").json()["cursor"]
        for number in range(times):
            tags = json.dumps({"n": f"{number:0500}"}).encode()
            self.assertEqual(call(client, "PUT", "/tags", tags).status, 200)
        return start

    def test_streams_of_events_that_nobody_reads(self):
        node = self.cap(self.member("a"), 150, threads=1300)
        ask = request("GET", f"/events?stream=1&since={self.change_tags(node, 9000)}")
        streams = [self.connect(node.port, ask, window=4096) for _ in range(1200)]
        statuses = Counter(stream.recv(12)[-3:] for stream in streams)
        self.assertEqual(statuses, {b"200": 1024, b"503": 176})
        self.change_tags(node, 12_000)
        self.assert_serves(node)

    def test_pages_of_events_that_nobody_reads(self):
        node = self.cap(self.member("a"), 600, threads=1100)
        ask = request("GET", f"/events?since={self.change_tags(node, 1000)}")
        askers = self.clients(node, 1000)
        for asker in askers:
            asker.sendall(ask * 5)
        statuses = Counter(asker.recv(12)[-3:] for asker in askers)
        self.assertEqual(set(statuses), {b"200", b"503"})
        self.assert_serves(node)

    def test_guests_and_the_events_that_are_kept(self):
        node = self.cap(self.member("a"), 60)
        start = self.change_tags(node, 60_000)
        client = self.connect(node.port)
        self.assertEqual(call(client, "GET", f"/events?since={start}").status, 410)

        def join(number):
            guest = {"id": f"{number:0256}", "tags": {"n": "v" * 500}, "timeout_ms": 600_000}
            return call(client, "POST", "/members/join", json.dumps(guest).encode()).status

        self.assertEqual(Counter(map(join, range(1500))), {200: 1024, 503: 476})

    def test_tls_handshakes_that_never_end(self):
        certificates = self.new_path()
        self.assertEqual(run(TOOLS / "make-certs.sh", certificates, "127.0.0.1").returncode, 0)
        flags = ["--tls_cert_file", certificates / "127.0.0.1.pem"]
        flags += ["--tls_key_file", certificates / "127.0.0.1.key"]
        flags += ["--tls_ca_file", certificates / "ca.pem"]
        node = self.cap(self.member("a", *flags), 150, threads=1300)
        most_of_a_record = b"\x16\x03\x01\x40\x00" + b"\x01" * 16_000
        callers = [self.connect(node.port, most_of_a_record) for _ in range(8000)]
        client = kvnode.Client(node.address, ca_file=certificates / "ca.pem")
        client.put("k", 1)
        self.assertLessEqual(sum(not is_closed(caller) for caller in callers), 1024)
        wait_for(lambda: all(map(is_closed, callers)))

    def test_connections_to_the_metrics_port(self):
        node = self.cap(self.member("a", "--metrics_port", 0), 20, threads=40)
        callers = [self.connect(node.metrics_port, b"GET /") for _ in range(1000)]
        statuses = Counter(read_to_end(caller)[9:12] for caller in callers)
        self.assertEqual(statuses, {b"400": 32, b"503": 968})
        self.assertEqual(self.metrics(node)["kvnode_ready"], 1)

    def test_bodies_that_never_end_and_connections_that_stay_idle(self):
        # A buffer that has grown reserves up to twice what it holds, and the cap counts that.
        node = self.cap(self.member("a"), 2 * 256 + 150, threads=1100)
        idle = self.clients(node, 400)
        started = time.monotonic()
        senders = self.clients(node, 600)
        send_to_all(senders, request("PUT", "/kv/k", LARGEST_VALUE)[:-1])
        for connection in idle + senders:
            connection.settimeout(90)
        statuses = Counter(read_to_end(sender)[9:12] for sender in senders)
        self.assertIn(statuses[b"408"], range(200, 270))
        self.assertGreater(time.monotonic() - started, 30)
        self.assertEqual(set(map(read_to_end, idle)), {b""})
        self.assertGreater(time.monotonic() - started, 59)
        self.assert_serves(node)

    def test_large_bodies_and_unread_answers_at_once(self):
        node = self.cap(self.member("a"), 3 * 256 + 200, threads=1100)
        self.assertLess(call(self.connect(node.port), "PUT", "/kv/k", LARGEST_VALUE).status, 300)
        senders, askers = self.clients(node, 500), self.clients(node, 500)
        send_to_all(senders, request("PUT", "/kv/k", LARGEST_VALUE)[:-1])
        send_to_all(askers, request("GET", "/kv/k") * 20)
        self.assertEqual({asker.recv(12)[-3:] for asker in askers}, {b"200", b"503"})
        self.assert_serves(node)
