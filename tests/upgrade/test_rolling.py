"""Five members are upgraded one at a time, while clients write through each of them."""

import itertools
import threading

from releases import CURRENT, EARLIER
from support import (
    Case,
    in_background,
    kvnode,
    readiness,
    statuses,
    wait_for,
    wait_until_equal,
)

MEMBERS = 5
# Through every member, between one upgrade and the next.
WRITES_A_STEP = 200


class Writer:
    """Writes new keys through one member, and deletes every tenth again."""

    def __init__(self, test, name, address):
        self.name, self.client = name, kvnode.Client(address)
        self.written, self.deleted = {}, set()
        self.stopping = threading.Event()
        test.addCleanup(self.stopping.set)
        self.join = in_background(self.run)

    def run(self):
        for number in itertools.takewhile(lambda _: not self.stopping.is_set(), itertools.count()):
            key = f"{self.name}/{number}"
            try:
                self.client.put(key, number)
                if number % 10:
                    self.written[key] = number
                elif self.client.delete(key):
                    self.deleted.add(key)
            except (kvnode.Unavailable, kvnode.OutcomeUnknown, kvnode.Refused):
                # Its member is restarting, and nothing was promised.
                self.stopping.wait(0.01)

    def wait_for_progress(self):
        goal = len(self.written) + WRITES_A_STEP
        wait_for(lambda: len(self.written) >= goal)


class RollingUpgrade(Case):
    def test_no_acknowledged_write_is_lost_and_nobody_is_declared_dead(self):
        names = [f"m{number}" for number in range(MEMBERS)]
        members = []
        for name in names:
            via = members[0] if members else None
            # The default timeout, so that a stall while starting or stopping would be a death.
            members.append(self.member(name, via=via, timeout_ms=1000, binary=EARLIER.kvnode))
        writers = [Writer(self, name, member.address) for name, member in zip(names, members)]

        def settle():
            for writer in writers:
                wait_until_equal(lambda w=writer: statuses(w.client), dict.fromkeys(names, "alive"))
                writer.wait_for_progress()

        upgraded = []
        for member in members:
            settle()
            member.terminate()
            upgraded.append(member.start_again(CURRENT.kvnode))
            wait_until_equal(lambda: readiness(upgraded[-1]), b"200")
        settle()
        for writer in writers:
            writer.stopping.set()
            writer.join()

        written = {key: value for writer in writers for key, value in writer.written.items()}
        deleted = set().union(*(writer.deleted for writer in writers))

        def wrong_keys(client):
            held = {entry.key: entry.value for entry in client.list_prefix()}
            lost = [key for key, value in written.items() if held.get(key) != value]
            return lost + sorted(deleted & held.keys())

        for writer in writers:
            wait_until_equal(lambda w=writer: wrong_keys(w.client), [])
        deaths = [line for node in members + upgraded for line in node.logged("declared_dead")]
        self.assertEqual(deaths, [])
        print(f"{len(written)} writes and {len(deleted)} deletes kept ", end="", flush=True)

    def test_a_folder_opens_whole_after_a_kill(self):
        earlier = self.member("m", binary=EARLIER.kvnode)
        client = kvnode.Client(earlier.address)
        for number in range(300):
            client.put(f"ключ/{number % 250}", {"n": number}, lease=0 if number % 7 == 0 else None)
        client.put("large", "x" * 900_000)
        client.delete("ключ/3")

        def held():
            entries = [(entry.key, entry.text) for entry in client.list_prefix()]
            return entries, [(each["uid"], each["node_key"]) for each in client.members()]

        before = held()
        self.assertEqual(len(before[0]), 250)
        earlier.kill()
        current = earlier.start_again(CURRENT.kvnode)
        wait_until_equal(lambda: readiness(current), b"200")
        self.assertEqual(held(), before)
