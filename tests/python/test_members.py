"""Members, tags, events and guests, through the client."""

import time

from support import Case, Relay, kvnode, statuses, take, wait_until_equal


def ids(members):
    return sorted(each["id"] for each in members)


class MembersTest(Case):
    def setUp(self):
        super().setUp()
        self.a = self.member("a", "--tag", "role=db")
        self.b = self.member("b", "--tag", "role=web", "--tag", "zone=x y", via=self.a)
        self.client = kvnode.Client(self.a.address)
        self.both = [self.b.address, self.a.address]
        wait_until_equal(lambda: ids(self.client.members("role")), ["a", "b"])

    def test_members_are_filtered_by_tag_and_a_dead_one_is_retired(self):
        self.assertEqual(ids(self.client.members("role=web")), ["b"])
        self.assertEqual(ids(self.client.members("role", "zone=x y")), ["b"])
        self.assertEqual(self.client.members("role=db", "zone"), [])
        self.assertRaises(kvnode.Refused, self.client.retire, "b")
        self.b.kill()
        wait_until_equal(lambda: statuses(self.client), {"a": "alive", "b": "dead"})
        self.assertEqual(ids(self.client.members()), ["a"])
        self.assertRaisesRegex(kvnode.Refused, "force", self.client.retire, "b")
        self.client.retire("b", force=True)
        self.assertEqual(statuses(self.client)["b"], "retired")

    def test_a_change_of_tags_reaches_those_who_follow_the_old_ones(self):
        events = self.stream(self.client.events("role=web"))
        self.assertEqual(ids(take(events).items), ["b"])
        own = kvnode.Client(self.b.address)
        self.assertEqual(own.patch_tags({"zone": None, "v": "2"}), {"role": "web", "v": "2"})
        take(events, event="member_tags_changed", tags={"role": "web", "v": "2"})
        self.assertEqual(own.set_tags({"role": "idle"}), {"role": "idle"})
        self.assertEqual(own.tags(), {"role": "idle"})
        event = take(events, event="member_tags_changed", tags={"role": "idle"})
        self.assertEqual(event["previous_tags"], {"role": "web", "v": "2"})
        self.assertRaises(kvnode.Refused, own.set_tags, {"two words": ""})
        self.assertRaises(ValueError, kvnode.Client(self.both).set_tags, {})

    def test_events_resume_on_the_same_member_with_no_gap(self):
        relay = Relay(self, self.a)
        # The address that takes over is the same member's, so the cursor holds.
        events = self.stream(kvnode.Client([relay.address, self.a.address]).events())
        start = take(events)
        self.assertFalse(start.gap)
        relay.close()
        self.b.kill()
        death = take(events, event="declared_dead")
        self.assertEqual((death["id"], death["tags"]["role"]), ("b", "web"))
        replay = self.stream(self.client.events(since=start.cursor))
        self.assertEqual(take(replay, event="declared_dead"), death)
        self.assertRaises(kvnode.Refused, take, self.client.events(since="nonsense"))

    def test_events_move_on_from_a_silent_member_and_report_the_gap(self):
        events = self.stream(kvnode.Client(self.both, timeout=2).events())
        self.assertFalse(take(events).gap)
        self.b.pause()
        again = take(events)
        self.assertEqual((again.gap, ids(again.items)), (True, ["a", "b"]))
        self.client.patch_tags({"v": "2"})
        self.assertEqual(take(events, event="member_tags_changed")["id"], "a")

    def test_a_guest_joins_changes_its_tags_and_leaves(self):
        events = self.stream(self.client.events("role=job"))
        self.assertEqual(take(events).items, [])
        with kvnode.Guest(kvnode.Client(self.b.address), "g", {"role": "job"}, timeout=4) as guest:
            joined = take(events)
            self.assertEqual((joined["event"], joined["timeout_ms"]), ("member_joined", 4000))
            guest.set_tags({"role": "job", "busy": "yes"})
            self.assertEqual(take(events)["tags"], {"role": "job", "busy": "yes"})
        self.assertEqual(take(events)["event"], "member_left")
        with self.assertRaises(kvnode.Refused), kvnode.Guest(self.client, "b"):
            self.fail("a guest took a member's id")

    def test_a_guest_outlives_the_member_that_it_called(self):
        events = self.stream(self.client.events("role=job"))
        take(events)
        with kvnode.Guest(kvnode.Client(self.both), "g", {"role": "job"}, timeout=3):
            self.assertEqual(take(events)["event"], "member_joined")
            self.b.pause()
            past_its_timeout = time.time() * 1000 + 3000
            wait_until_equal(
                lambda: any(
                    g["last_seen"] > past_its_timeout for g in self.client.members("role=job")
                ),
                True,
            )
        self.assertEqual(take(events)["event"], "member_left")
