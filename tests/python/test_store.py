"""The store, through the client."""

import signal

from support import Case, in_background, kvnode, statuses, take, wait_for, wait_until_equal


class StoreTest(Case):
    def setUp(self):
        super().setUp()
        self.node = self.member("a")
        self.client = kvnode.Client(self.node.address)

    def test_any_key_and_value_come_back_as_they_were_put(self):
        values = {"a/b": {"n": [1.5]}, "a b+%2F?#&é": "é\n", "../x/": None, "/": False}
        for key, value in values.items():
            self.assertIsNone(self.client.get(key))
            etag = self.client.put(key, value)
            entry = self.client.get(key)
            self.assertEqual((entry.key, entry.value, entry.etag), (key, value, etag))
        self.assertEqual(self.client.list_prefix(), [self.client.get(k) for k in sorted(values)])
        self.assertEqual([each.value for each in self.client.list_prefix("a b+%")], ["é\n"])
        self.assertEqual([self.client.delete("a/b") for _ in range(2)], [True, False])
        self.assertIsNone(self.client.get("a/b"))

    def test_a_listing_has_every_page_and_a_prefix_is_deleted_alone(self):
        # A page ends at 2 MiB.
        keys = [f"big/{n}" for n in range(5)]
        for key in keys:
            self.client.put(key, "x" * 900_000)
        self.client.put("bigger", 1)
        self.assertEqual([each.key for each in self.client.list_prefix("big/")], keys)
        self.assertEqual(self.client.delete_prefix("big/"), 5)
        self.assertRaises(kvnode.Refused, self.client.delete_prefix, "")
        self.assertEqual([each.key for each in self.client.list_prefix()], ["bigger"])

    def test_a_write_is_made_only_if_its_condition_holds(self):
        first = self.client.put("k", 1, if_absent=True)
        self.assertEqual(self.client.get("k", consistent=True).etag, first)
        self.assertRaises(kvnode.ConditionFailed, self.client.put, "k", 9, if_absent=True)
        second = self.client.put("k", 2, if_match=first)
        self.assertRaises(kvnode.ConditionFailed, self.client.put, "k", 9, if_match=first)
        self.assertRaises(kvnode.ConditionFailed, self.client.delete, "k", if_match=first)
        self.assertRaises(kvnode.Refused, self.client.put, "k", 9, if_match="")
        self.assertEqual(self.client.get("k").value, 2)
        self.assertTrue(self.client.delete("k", if_match=second))

    def test_update_starts_afresh_after_a_rival_write(self):
        seen = []

        def change(items):
            seen.append(list(items))
            if len(seen) == 1:
                self.client.put("k", ["rival"])
            items.append("mine")
            return items

        default = []
        result = self.client.update("k", change, default=default, lease=1)
        self.assertEqual((result, seen, default), (["rival", "mine"], [[], ["rival"]], []))
        self.assertEqual(self.client.get("k").value, ["rival", "mine"])

    def test_bad_input_is_refused(self):
        for members in [], "nowhere", "host:port", "ftp://host:1", ["http://a:1", "https://b:1"]:
            self.assertRaises(ValueError, kvnode.Client, members)
        self.assertRaises(ValueError, self.client.get, "")
        self.assertRaises(ValueError, self.client.put, "k", float("nan"))
        with self.assertRaises(kvnode.Refused) as caught:
            self.client.put("k", "x" * 2**20)
        self.assertEqual(caught.exception.status, 413)

    def test_a_watch_has_the_keys_then_their_changes_and_tells_of_a_restart(self):
        self.client.put("w/old", 1)
        watch = self.stream(self.client.watch("w/"))
        start = take(watch)
        self.assertEqual((start.items, start.gap), ([self.client.get("w/old")], False))
        self.client.put("other", 2)
        etag = self.client.put("w/new", [3])
        self.client.delete("w/old")
        change = kvnode.Entry("w/new", "[3]", etag)
        self.assertEqual(take(watch), change)
        gone = take(watch)
        self.assertEqual((gone.key, gone.deleted, gone.text), ("w/old", True, None))
        self.assertEqual(take(self.stream(self.client.watch("w/", since=start.cursor))), change)

        self.node.kill()
        pending = in_background(lambda: next(watch))
        self.node.start_again()
        again = pending()
        self.assertEqual((again.items, again.gap), ([change], True))


class TwoMembersTest(Case):
    def setUp(self):
        super().setUp()
        # Neither gives the other up while it is paused.
        patient = ["--suspect_beats", 200, "--dead_beats", 400]
        self.a = self.member("a", *patient)
        self.b = self.member("b", *patient, via=self.a)
        self.clients = [kvnode.Client(node.address, timeout=20) for node in (self.a, self.b)]

    def test_rival_updates_through_different_members_lose_nothing(self):
        def count(client):
            return [client.update("n", lambda n: n + 1, default=0, lease=1) for _ in range(15)]

        results = [in_background(lambda c=client: count(c)) for client in self.clients * 2]
        self.assertEqual(sorted(n for result in results for n in result()), list(range(1, 61)))
        self.assertEqual(self.clients[0].get("n").value, 60)

    def test_a_write_that_was_never_sent_goes_to_the_next_member(self):
        self.a.kill()
        self.assertRaises(kvnode.Unavailable, self.clients[0].put, "k", 1)
        kvnode.Client([self.a.address, self.b.address]).put("k", 2)
        self.assertEqual(self.clients[1].get("k").value, 2)

    def test_an_unanswered_write_is_not_repeated_but_a_read_is(self):
        writer, reader = (kvnode.Client([self.a.address, self.b.address], timeout=1) for _ in "wr")
        self.a.pause()
        self.assertRaises(kvnode.OutcomeUnknown, writer.put, "k", 1)
        self.assertIsNone(reader.get("k"))
        # The writer's next request avoids the silent member.
        writer.put("next", 1)
        self.a.resume()
        self.assertEqual(wait_for(lambda: self.clients[0].get("k")).value, 1)

    def test_update_does_not_hide_a_leaseholder_that_did_not_answer(self):
        self.clients[1].put("n", 0, lease=1)
        calls = []
        self.a.pause()
        with self.assertRaises(kvnode.OutcomeUnknown) as caught:
            self.clients[1].update("n", lambda n: calls.append(n) or n + 1)
        self.assertEqual((caught.exception.status, calls), (504, [0]))

    def test_update_gives_up_on_a_leaseholder_that_is_gone_and_writes_nothing(self):
        self.clients[1].put("n", 0, lease=1)
        self.a.terminate()
        wait_until_equal(lambda: statuses(self.clients[1])["a"], "left")
        with self.assertRaises(kvnode.Unavailable) as caught:
            kvnode.Client(self.b.address, timeout=1).update("n", lambda n: n + 1)
        self.assertEqual((caught.exception.status, self.clients[1].get("n").value), (503, 0))


class TokenTest(Case):
    def test_tokens_are_sent_and_a_token_file_can_be_rotated(self):
        tokens = self.new_path("# The first is sent.\n\nold-secret\nspare-secret\n")
        flags = ["--client_token_file", tokens, "--read_token_file", self.new_path("look-only")]
        node = self.member("a", *flags)
        client = kvnode.Client(node.address, token_file=tokens)
        client.put("k", 1)
        reader = kvnode.Client(node.address, token="look-only")
        self.assertEqual(reader.get("k").value, 1)
        self.assertRaisesRegex(kvnode.Refused, "read-only", reader.put, "k", 2)
        with self.assertRaisesRegex(kvnode.Refused, "Bearer"):
            take(kvnode.Client(node.address, token="wrong").events())
        with self.assertRaises(kvnode.Refused) as caught:
            kvnode.Client(node.address, token="old-secret\n").get("k")
        self.assertNotIn("old-secret", str(caught.exception))

        def accepts_the_new_one():
            try:
                return kvnode.Client(node.address, token="new-secret").get("k")
            except kvnode.Refused:
                return None

        tokens.write_text("new-secret\n")
        node.popen.send_signal(signal.SIGHUP)
        wait_for(accepts_the_new_one)
        self.assertEqual(client.get("k").value, 1)
