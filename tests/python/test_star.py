"""A worker and a subscriber, against a real leader."""

import sys
import threading

from support import (
    PATIENCE,
    TOOLS,
    Case,
    Process,
    Relay,
    in_background,
    kvnode,
    take,
    wait_for,
)

WORKER = """
import sys, threading
sys.path.insert(0, sys.argv[1])
import kvnode
with kvnode.Worker(sys.argv[2], "w", interval=float(sys.argv[3])):
    threading.Event().wait()
"""


class StarTest(Case):
    def subscribe(self, address):
        events = self.stream(kvnode.subscribe(address))
        start = take(events)
        self.assertEqual((start.items, start.gap, start.filling), ([], False, True))
        return events

    def test_a_worker_registers_changes_its_tags_and_says_goodbye(self):
        leader = self.leader("--crash_evidence")
        events = self.subscribe(leader.address)
        with kvnode.Worker(leader.address, "w", {"gpu": "1"}, interval=0.05) as worker:
            self.assertTrue(worker.wait_until_registered(PATIENCE))
            event = take(events)
            self.assertEqual(
                [event[name] for name in ("event", "worker_id", "generation", "tags")],
                ["worker_registered", "w", worker.generation, {"gpu": "1"}],
            )
            worker.set_tags({})
            event = take(events)
            self.assertEqual((event["event"], event["tags"]), ("worker_tags_changed", {}))
        self.assertEqual(take(events)["event"], "worker_left")

    def test_the_largest_tags_pass_and_those_that_a_leader_would_refuse_raise(self):
        leader = self.leader()
        for tags in {"n" * 64: "é" * 224}, {f"t{n}": "" for n in range(32)}:
            with kvnode.Worker(leader.address, "w", tags) as worker:
                self.assertTrue(worker.wait_until_registered(PATIENCE))
                self.assertRaises(ValueError, worker.set_tags, {**tags, "x": ""})
        for tags in {"a b": ""}, {"": ""}, {"a": "\n"}, {"a": "\x85"}, {"a": 1}:
            self.assertRaises(ValueError, kvnode.Worker, leader.address, "w", tags)

    def test_a_killed_worker_is_found_by_its_connection_and_a_new_run_is_a_restart(self):
        leader = self.leader("--crash_evidence")
        events = self.subscribe(leader.address)
        first = Process(self, sys.executable, "-c", WORKER, TOOLS, leader.address, 1)
        self.assertEqual(take(events)["event"], "worker_registered")
        first.pause()
        second = Process(self, sys.executable, "-c", WORKER, TOOLS, leader.address, 1)
        self.assertEqual(take(events)["event"], "worker_restarted")
        second.kill()
        event = take(events)
        self.assertEqual((event["event"], event["cause"]), ("declared_dead", "refused"))

    def test_a_paused_worker_times_out_and_returns(self):
        leader = self.leader(timeout_ms=1000)
        events = self.stream(kvnode.subscribe(leader.address))
        take(events)
        worker = Process(self, sys.executable, "-c", WORKER, TOOLS, leader.address, 0.1)
        take(events, event="worker_registered")
        worker.pause()
        self.assertEqual(take(events, event="declared_dead")["cause"], "timeout")
        worker.resume()
        self.assertEqual(take(events)["event"], "worker_registered")

    def test_a_lost_connection_is_replaced_without_waiting_for_the_next_heartbeat(self):
        relay = Relay(self, self.leader())
        with kvnode.Worker(relay.address, "w", interval=2 * PATIENCE) as worker:
            self.assertTrue(worker.wait_until_registered(PATIENCE))
            self.assertEqual(len(relay.sockets), 2)
            relay.cut()
            wait_for(lambda: len(relay.sockets) == 4)

    def test_a_subscriber_misses_nothing_while_it_is_cut_off(self):
        leader = self.leader()
        relay = Relay(self, leader)
        events = self.subscribe(relay.address)
        relay.cut()
        with kvnode.Worker(leader.address, "w", generation=7) as worker:
            self.assertTrue(worker.wait_until_registered(PATIENCE))
        registered, left = take(events), take(events)
        self.assertEqual((registered["event"], registered["generation"]), ("worker_registered", 7))
        self.assertEqual(left["event"], "worker_left")
        later = self.stream(kvnode.subscribe(leader.address, since=registered["cursor"]))
        self.assertEqual(take(later), left)

    def test_both_wait_for_a_leader_that_restarts_and_the_subscriber_hears_of_the_gap(self):
        leader = self.leader()
        events = self.subscribe(leader.address)
        leader.kill()
        pending = in_background(lambda: next(events))
        with kvnode.Worker(leader.address, "w", {"gpu": "1"}, interval=0.1) as worker:
            self.assertFalse(worker.wait_until_registered(0.2))
            leader.start_again()
            table = pending()
            self.assertTrue(table.gap)
            # The worker may be back before the subscriber, or after it.
            row = table.items[0] if table.items else take(events)
            self.assertEqual((row["worker_id"], row["tags"]), ("w", {"gpu": "1"}))

    def test_an_exception_is_a_death_and_a_clean_exit_is_not(self):
        leader = self.leader("--crash_evidence")
        events = self.subscribe(leader.address)
        endings = [(SystemExit(0), "worker_left"), (SystemExit(3), "declared_dead")]
        for cause, event in [*endings, (MemoryError(), "declared_dead")]:
            with self.assertRaises(type(cause)), kvnode.Worker(leader.address, repr(cause)) as it:
                self.assertTrue(it.wait_until_registered(PATIENCE))
                raise cause
            self.assertEqual([take(events)["event"] for _ in "ab"], ["worker_registered", event])

    def test_a_worker_is_told_of_its_death_and_of_a_twin(self):
        for timeout_ms in 100, 120_000:
            leader, told = self.leader(timeout_ms=timeout_ms), threading.Event()
            with kvnode.Worker(leader.address, "w", interval=0.3, on_dismissed=told.set) as first:
                self.assertTrue(first.wait_until_registered(PATIENCE))
                with kvnode.Worker(leader.address, "w" if timeout_ms > 100 else "other"):
                    self.assertTrue(told.wait(PATIENCE))

    def test_a_wrong_cursor_or_role_is_refused(self):
        with self.assertRaisesRegex(kvnode.Refused, "not a cursor"):
            take(kvnode.subscribe(self.leader().address, since="nonsense"))
        self.assertRaises(kvnode.Refused, take, kvnode.subscribe(self.member("a").address))
