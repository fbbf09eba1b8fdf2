"""A client for kvnode. Copy this file; it needs Python 3.9 and nothing else.

    client = kvnode.Client(["127.0.0.1:7001", "127.0.0.1:7002"])
    client.put("home/socks", {"count": 7})
    print(client.get("home/socks").value)

`Client` and `Guest` talk to the members of a gossip cluster. `Worker` and `subscribe` talk to a
leader. Times are in seconds. Trouble that is retried in the background goes to the `kvnode` logger.
"""

from __future__ import annotations

import contextlib
import hmac
import http.client
import json
import logging
import random
import re
import secrets
import selectors
import socket
import ssl
import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar
from urllib.parse import quote, urlencode, urlsplit

Json = dict[str, Any]
T = TypeVar("T")

_log = logging.getLogger("kvnode")
_RETRY_PAUSE = 0.25


class Error(Exception):
    """Any failure. `status` is the HTTP status, or None if there was no answer."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Refused(Error):
    """Nothing was written, and asking again will not help: a bad request, token or certificate."""


class Unavailable(Error):
    """Nothing was written, and it is safe to try again."""


class ConditionFailed(Error):
    """Nothing was written, because the key is not as the condition requires."""


class OutcomeUnknown(Error):
    """The write may have been made, or may be made yet. To repeat it may make it twice."""


class _RefusedHere(Refused):
    """One member has a bad certificate or takes no writes, which says nothing of the others."""


class _Isolated(Unavailable):
    """A member is cut off from most of the others, so it takes them for dead."""

    def __init__(self, member: str, answer: bytes = b"") -> None:
        super().__init__(f"{member}: it is isolated from its cluster")
        self.answer = answer


@dataclass(frozen=True)
class Entry:
    """One version of a key. Pass its `etag` as `if_match` to replace only this version.

    In a watch, `text` is None for a delete, and for a value that is no longer kept because
    later writes have replaced it.
    """

    key: str
    text: str | None
    etag: str
    deleted: bool = False

    @property
    def value(self) -> Any:
        """The JSON in `text`, decoded."""
        return None if self.text is None else json.loads(self.text)


@dataclass(frozen=True)
class Snapshot(Generic[T]):
    """The whole state, which replaces all that a stream has said before.

    `gap` says that it stands in for changes that were missed. `filling` says that a leader has
    just started, so a live worker may be absent.
    """

    items: list[T]
    cursor: str
    gap: bool = False
    filling: bool = False


class Client:
    """The store and the membership of a cluster, through any of the given members.

    An address is HOST:PORT or a URL. With `ca_file`, or https://, the client uses TLS and verifies
    each member's certificate. The first token in `token_file` is read for every request, so it can
    be rotated. A member that is silent for `timeout` is given up. Threads may share a client.
    """

    def __init__(
        self,
        members: str | Sequence[str],
        *,
        token: str | None = None,
        token_file: str | Path | None = None,
        ca_file: str | Path | None = None,
        timeout: float = 10.0,
    ) -> None:
        self._members = [members] if isinstance(members, str) else list(members)
        if not self._members:
            raise ValueError("name at least one member")
        for member in self._members:
            _host_and_port(member)
            if "://" in member and not member.startswith(("http://", "https://")):
                raise ValueError(f"{member!r} must be HOST:PORT, or an http or https URL")
        secure = bool(ca_file) or any(each.startswith("https://") for each in self._members)
        if secure and any(each.startswith("http://") for each in self._members):
            raise ValueError("an http:// address cannot be used with TLS; use https://")
        self._tls = ssl.create_default_context(cafile=ca_file) if secure else None
        self._token, self._token_file, self._timeout = token, token_file, timeout
        self._preferred = 0
        self._last_members: tuple[str, bytes] | None = None

    def get(self, key: str, *, consistent: bool = False) -> Entry | None:
        """Read one member's copy of a key. None if it is absent.

        That may be a moment behind, unless it is `consistent`, which needs every member up.
        """
        path = _key_path(key) + _query(consistent=int(consistent))

        def read(member: str) -> Entry | None:
            try:
                body, etag = self._send(member, "GET", path)
            except Refused as error:
                if error.status == 404:
                    return None
                raise
            return Entry(key, body.decode(), etag)

        return self._on_any(read)

    def put(
        self,
        key: str,
        value: Any,
        *,
        if_match: str | None = None,
        if_absent: bool = False,
        lease: int | None = None,
    ) -> str:
        """Store anything that JSON can hold, and return its etag.

        Of all the writes with one `if_match`, or with `if_absent`, at most one succeeds. `lease`
        is the `node_key` of a member, through which all of the key's writes then go.
        """
        path, body = _key_path(key) + _query(lease=lease), _encode(value)
        headers = _conditions(if_match, if_absent)
        return self._on_any(lambda member: self._send(member, "PUT", path, body, headers))[1]

    def delete(self, key: str, *, if_match: str | None = None, lease: int | None = None) -> bool:
        """Delete a key, and return whether it was there. The options are those of `put`."""
        path, headers = _key_path(key) + _query(lease=lease), _conditions(if_match, False)
        try:
            self._on_any(lambda member: self._send(member, "DELETE", path, None, headers))
        except Refused as error:
            if error.status == 404:
                return False
            raise
        return True

    def update(
        self,
        key: str,
        change: Callable[[Any], Any],
        *,
        default: Any = None,
        lease: int | None = None,
    ) -> Any:
        """Replace a key's value with `change(value)`, and return the new value.

        No other conditional write is lost. A plain write that has not spread yet can be.

        An absent key counts as `default`. While it is certain that nothing was written, this tries
        again for up to the client's timeout, so `change` may run several times. `OutcomeUnknown`
        is always raised at once.
        """
        deadline, pause = time.monotonic() + self._timeout, 0.002
        while True:
            try:
                old = self.get(key)
                # A copy of the default, since `change` may alter what it is given.
                value = change(old.value if old else json.loads(_encode(default)))
                etag = old.etag if old else None
                self.put(key, value, if_match=etag, if_absent=old is None, lease=lease)
                return value
            except (ConditionFailed, Unavailable):
                if time.monotonic() >= deadline:
                    raise
            # Random, so that rivals do not collide again.
            time.sleep(random.uniform(0, pause))
            pause = min(2 * pause, _RETRY_PAUSE)

    def list_prefix(self, prefix: str = "") -> list[Entry]:
        """Read every key that starts with `prefix`, in order."""
        return self._on_any(lambda member: self._list(member, prefix))[0]

    def delete_prefix(self, prefix: str, *, force: bool = False) -> int:
        """Delete the keys that start with `prefix`, and count them. It is not atomic.

        It needs every member up, or `force` to delete only those that one member has.
        """
        path = "/kv/" + _query(prefix=prefix, stale=int(force))
        return int(self._call("DELETE", path)["deleted"])

    def watch(
        self, prefix: str = "", *, since: str | None = None
    ) -> Generator[Snapshot[Entry] | Entry, None, None]:
        """Yield a `Snapshot` of the keys under `prefix`, and then each change, for ever.

        It reconnects, resumes and reports gaps as `events` does.
        """
        path = "/watch" + _query(prefix=prefix, values=1)
        return self._follow(
            lambda member: self._list(member, prefix),
            lambda answer: [_entry(change) for change in answer["changes"]],
            path,
            since,
        )

    def members(self, *tags: str, include_gone: bool = False) -> list[Json]:
        """List the alive and suspected members and guests that have all these tags.

        A tag is "role=web", or "role" for any value. `include_gone` adds those that are dead, have
        left or are retired. If only isolated members answer, this repeats the last list if that
        was for the same arguments, and else gives an isolated member's own.
        """
        path = "/members" + _query(tag=tags, all=int(include_gone))
        isolated: list[bytes] = []

        def read(member: str) -> bytes:
            try:
                return self._send(member, "GET", path)[0]
            except _Isolated as error:
                isolated.append(error.answer)
                raise

        last = self._last_members
        try:
            answer = self._on_any(read)
            self._last_members = path, answer
        except Unavailable:
            if not isolated:
                raise
            answer = last[1] if last and last[0] == path else isolated[0]
        return list(json.loads(answer))

    def retire(self, member_id: str, *, force: bool = False) -> None:
        """Tell the cluster that a member which is down will never return.

        Without a majority it takes `force`, which is unsafe if that member is only cut off.
        """
        self._call("POST", "/members/retire", {"id": member_id, "force": force})

    def tags(self) -> dict[str, str]:
        """Read a member's own tags. This needs a client of that member alone."""
        return self._own_tags("GET", None)

    def set_tags(self, tags: Mapping[str, str]) -> dict[str, str]:
        """Replace all of that member's tags, and return them."""
        return self._own_tags("PUT", dict(tags))

    def patch_tags(self, changes: Mapping[str, str | None]) -> dict[str, str]:
        """Change some of that member's tags, and return them all. None removes a tag."""
        return self._own_tags("PATCH", dict(changes))

    def events(
        self, *tags: str, since: str | None = None
    ) -> Generator[Snapshot[Json] | Json, None, None]:
        """Yield a `Snapshot` of the members with these tags, and then each event, for ever.

        The snapshot has every status. An event is the member's entry, with `event` and `cursor`.
        One that gives up a tag is reported a last time, without it. With a cursor as `since`, the
        first snapshot is left out.

        It waits out any outage, and resumes where it was. If it cannot, as on another member or
        after a restart, it yields a new snapshot with `gap` set. A member that is isolated is given
        up before its deaths are passed on.
        """
        path = "/events" + _query(tag=tags)

        def begin(member: str) -> tuple[list[Json], str]:
            # A member that has not joined yet would say that there is nobody.
            self._ask(member, "GET", "/ready")
            answer = self._ask(member, "GET", path + "&members=1")
            if answer["isolated"]:
                raise _Isolated(member)
            return answer["members"], answer["cursor"]

        def unpack(answer: Json) -> list[Json] | None:
            events = list(answer["events"])
            return None if any(event["event"] == "isolated" for event in events) else events

        return self._follow(begin, unpack, path, since)

    def _own_tags(self, method: str, body: Json | None) -> dict[str, str]:
        if len(self._members) > 1:
            raise ValueError("tags belong to one member; use a Client with only its address")
        return dict(self._call(method, "/tags", body))

    def _list(self, member: str, prefix: str) -> tuple[list[Entry], str]:
        path = "/kv/" + _query(prefix=prefix, values=1, limit=1000)
        first = page = self._ask(member, "GET", path)
        rows = list(page["keys"])
        while page["cursor"]:
            page = self._ask(member, "GET", f"{path}&cursor={page['cursor']}")
            rows += page["keys"]
        # Only the first page's cursor is older than every row.
        return [_entry(row) for row in rows], first["watch_cursor"]

    def _follow(
        self,
        begin: Callable[[str], tuple[list[T], str]],
        unpack: Callable[[Json], list[T] | None],
        path: str,
        cursor: str | None,
    ) -> Generator[Snapshot[T] | T, None, None]:
        """Follow a route. If `unpack` gives None, that member's word is of no use from there on."""
        # Half the timeout, so that a quiet member answers well before it would count as lost.
        path += f"&timeout_ms={min(int(self._timeout * 500), 25_000)}"

        def step(member: str) -> tuple[Sequence[Snapshot[T] | T], str]:
            if cursor:
                try:
                    answer = self._ask(member, "GET", f"{path}&since={quote(cursor)}")
                    news = unpack(answer)
                    if news is not None:
                        return news, answer["cursor"]
                except Refused as error:
                    if error.status != 410:
                        raise
            items, start = begin(member)
            return [Snapshot(items, start, gap=bool(cursor))], start

        outage = _Outage("following the cluster")
        while True:
            try:
                news, cursor = self._on_any(step)
            except Unavailable as error:
                outage.report(error)
                time.sleep(_RETRY_PAUSE)
                continue
            outage.end()
            yield from news

    def _call(self, method: str, path: str, body: Json | None = None) -> Any:
        return self._on_any(lambda member: self._ask(member, method, path, body))

    def _on_any(self, attempt: Callable[[str], T]) -> T:
        """Try each member in turn, for as long as it is certain that nothing was written."""
        errors: list[Error] = []
        first, count = self._preferred, len(self._members)
        for index in range(first, first + count):
            try:
                return attempt(self._members[index % count])
            except (Unavailable, _RefusedHere, OutcomeUnknown) as error:
                self._preferred = (index + 1) % count
                if isinstance(error, OutcomeUnknown):
                    raise
                errors.append(error)
        kind = Refused if all(isinstance(error, Refused) for error in errors) else Unavailable
        raise kind("; ".join(map(str, errors)), errors[-1].status) from errors[-1]

    def _ask(
        self,
        member: str,
        method: str,
        path: str,
        body: Json | None = None,
        timeout: float | None = None,
    ) -> Any:
        data = None if body is None else _encode(body)
        return json.loads(self._send(member, method, path, data, timeout=timeout)[0] or "null")

    def _send(
        self,
        member: str,
        method: str,
        path: str,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        timeout: float | None = None,
    ) -> tuple[bytes, str]:
        """Make one request of one member, and return the answer's body and etag."""
        headers = {**(headers or {}), **self._authorization()}
        (host, port), timeout = _host_and_port(member), timeout or self._timeout
        # A new connection each time: on a reused one, a member that went away long ago could not
        # be told from one that took the write and then died.
        connection = (
            http.client.HTTPSConnection(host, port, timeout=timeout, context=self._tls)
            if self._tls
            else http.client.HTTPConnection(host, port, timeout=timeout)
        )
        unanswered = Unavailable if method == "GET" else OutcomeUnknown
        with contextlib.closing(connection):
            try:
                connection.connect()
            except ssl.SSLCertVerificationError as error:
                why = error.verify_message
                raise _RefusedHere(f"{member}: its certificate is refused: {why}") from error
            except OSError as error:
                raise Unavailable(f"{member}: cannot connect: {error}") from error
            try:
                connection.request(method, path, body, headers)
                response = connection.getresponse()
                answer = response.read()
            except (OSError, http.client.HTTPException) as error:
                raise unanswered(f"{member}: no answer: {error}") from error
        status = response.status
        if response.getheader("X-Isolated") == "true":
            raise _Isolated(member, answer)
        if status < 300:
            return answer, response.getheader("ETag", "")
        try:
            message = f"{member}: {json.loads(answer)['error']}"
        except (ValueError, LookupError, TypeError):
            # Only a member's own error promises that nothing was written; a proxy's does not.
            kind = Refused if status < 500 else unanswered
            raise kind(f"{member}: HTTP {status} {response.reason}", status) from None
        if status == 412:
            raise ConditionFailed(message, status)
        if status == 403:
            raise _RefusedHere(message, status)
        if status in (500, 503, 507):
            raise Unavailable(message, status)
        raise (Refused if status < 500 else unanswered)(message, status)

    def _authorization(self) -> dict[str, str]:
        token = _tokens_in(Path(self._token_file))[0] if self._token_file else self._token
        if token is None:
            return {}
        if not re.fullmatch(r"[!-~]+", token):
            # http.client would refuse it too, but with the secret in its message.
            raise Refused("a token must be one word of printable ASCII")
        return {"Authorization": f"Bearer {token}"}


class Guest:
    """Lists this program among a cluster's members for the length of a `with` block.

    A thread sends the heartbeats. If they stop for `timeout`, the members declare it dead. Entering
    the block raises an `Error` if the first one fails. Leaving it says goodbye, unless an exception
    ends it.
    """

    def __init__(
        self,
        client: Client,
        guest_id: str,
        tags: Mapping[str, str] | None = None,
        *,
        timeout: float = 10.0,
    ) -> None:
        self._client, self._id, self._timeout = client, guest_id, timeout
        self._tags = _checked_tags(tags or {})
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="kvnode guest", daemon=True)

    def __enter__(self) -> Guest:
        self._beat()
        self._thread.start()
        return self

    def __exit__(self, _: object, cause: BaseException | None, __: object) -> None:
        self._stopping.set()
        self._thread.join()
        try:
            if _is_clean_exit(cause):
                self._call("DELETE", "/members/leave", {"id": self._id})
        except (Error, OSError) as error:
            _log.warning("guest %s could not leave, and will time out: %s", self._id, error)

    def set_tags(self, tags: Mapping[str, str]) -> None:
        """Replace all of its tags, from the next heartbeat on."""
        self._tags = _checked_tags(tags)

    def _run(self) -> None:
        outage = _Outage(f"guest {self._id}")
        while not self._stopping.wait(self._timeout / 4):
            try:
                self._beat()
                outage.end()
            except (Error, OSError) as error:
                outage.report(error)

    def _beat(self) -> None:
        terms = {"id": self._id, "tags": self._tags, "timeout_ms": round(self._timeout * 1000)}
        self._call("POST", "/members/join", terms)

    def _call(self, method: str, path: str, body: Json) -> None:
        # Short enough to give up on a silent member and still reach the next in time.
        patience = min(self._timeout / 4, self._client._timeout)

        def attempt(member: str) -> None:
            try:
                self._client._ask(member, method, path, body, patience)
            except OutcomeUnknown as error:
                # Unlike a write, a heartbeat or a goodbye does no harm if it arrives twice.
                raise Unavailable(str(error), error.status) from error

        self._client._on_any(attempt)


class Worker:
    """Sends heartbeats to the leader at HOST:PORT for the length of a `with` block.

    A thread sends them, and reconnects for ever. Keep `interval` under a third of the leader's
    timeout. `generation` must change with each restart, and is the start time unless it is given.
    Leaving the block says goodbye, so that the leader raises no alarm, unless an exception ends it.

    `on_dismissed` is called, on a thread of its own, when the leader says that it has given this
    worker up, so that its tasks may be another's. `token` or `token_file` is the cluster token.
    With `ca_file` it uses TLS, and shows the certificate in `cert_file` and `key_file`.
    """

    def __init__(
        self,
        leader: str,
        worker_id: str,
        tags: Mapping[str, str] | None = None,
        *,
        interval: float = 1.0,
        generation: int | None = None,
        on_dismissed: Callable[[], object] | None = None,
        token: str | None = None,
        token_file: str | Path | None = None,
        ca_file: str | Path | None = None,
        cert_file: str | Path | None = None,
        key_file: str | Path | None = None,
    ) -> None:
        if interval < 0.001:
            raise ValueError("the interval must be at least 0.001 s")
        self.generation = time.time_ns() // 1000 if generation is None else generation
        self._leader, self._interval = _host_and_port(leader), interval
        if (cert_file or key_file) and not (cert_file and ca_file):
            raise ValueError("a certificate needs cert_file and ca_file")
        self._security = _Security(token, token_file, ca_file, cert_file, key_file)
        self._security.check()
        self._on_dismissed, self._dismissed_ms = on_dismissed, None
        self._says_goodbye = True
        self._identity = {"worker_id": worker_id, "generation": self.generation}
        self._tags = _checked_tags(tags or {})
        self._patience = max(3 * interval, 2.0)
        self._outage = _Outage(f"worker {worker_id} of {leader}")
        self._registered, self._stopping = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="kvnode worker", daemon=True)

    def __enter__(self) -> Worker:
        self._waker, self._woken = socket.socketpair()
        self._thread.start()
        return self

    def __exit__(self, _: object, cause: BaseException | None, __: object) -> None:
        self._says_goodbye = _is_clean_exit(cause)
        self._stopping.set()
        self._waker.close()
        self._thread.join()
        self._woken.close()

    def set_tags(self, tags: Mapping[str, str]) -> None:
        """Replace all of its tags, from the next heartbeat on."""
        self._tags = _checked_tags(tags)

    def wait_until_registered(self, timeout: float | None = None) -> bool:
        """Wait for the leader to answer a first heartbeat, and return whether it has."""
        return self._registered.wait(timeout)

    def _run(self) -> None:
        with contextlib.ExitStack() as held:
            answered = time.monotonic()
            while not self._stopping.is_set():
                was_answered = False
                try:
                    link = _Link(self._leader, self._patience, self._security)
                    # A leader may take a close for a crash, so the old one outlasts the outage.
                    held.close()
                    held.callback(link.close)
                    while not self._stopping.is_set():
                        due = time.monotonic() + self._interval
                        self._ping(link)
                        was_answered, answered = True, time.monotonic()
                        link.idle(due - answered, self._woken)
                except (OSError, Error) as error:
                    # `holds_connection` promises to replace a lost connection at once.
                    if not was_answered:
                        self._outage.report(error)
                        is_recent = time.monotonic() - answered < 1
                        self._stopping.wait(0.05 if is_recent else min(self._interval, 1))
            if not self._says_goodbye:
                return
            # The held connection stays open meanwhile, and may be broken, so this takes a new one.
            try:
                with contextlib.closing(_Link(self._leader, 2.0, self._security)) as link:
                    link.send({"type": "WORKER_LEAVE", **self._identity})
                    link.receive()
            except (OSError, Error) as error:
                self._outage.report(error)

    def _ping(self, link: _Link) -> None:
        terms = {"hb_interval_ms": round(self._interval * 1000, 3), "holds_connection": True}
        # Tags go every time, since a leader forgets them with a worker that it declares dead.
        link.send({"type": "WORKER_PING", **self._identity, **terms, "tags": self._tags})
        answer = link.receive()
        if answer["type"] != "ERROR":
            self._registered.set()
        self._outage.end()
        # The leader repeats it in every answer, since any one may be lost.
        if answer.get("dismissed_ms") not in (None, self._dismissed_ms):
            self._dismissed_ms = answer["dismissed_ms"]
            why = answer.get("error", "it was declared dead")
            _log.warning("worker %s has lost its tasks: %s", self._identity["worker_id"], why)
            threading.Thread(target=self._on_dismissed, daemon=True).start()


def subscribe(
    leader: str,
    *,
    since: str | None = None,
    timeout: float = 15.0,
    token: str | None = None,
    token_file: str | Path | None = None,
    ca_file: str | Path | None = None,
) -> Generator[Snapshot[Json] | Json, None, None]:
    """Yield a `Snapshot` of the workers of the leader at HOST:PORT, and then each event, for ever.

    An event has `event`, `worker_id`, `generation`, `tags`, `cause` and `cursor`. With a cursor as
    `since`, the first snapshot is left out. It waits out any outage, and resumes where it was. If
    it cannot, it yields a new snapshot with `gap` set. A leader speaks at least every 5 s, and one
    that is silent for `timeout` is called again. The other options are those of `Client`.
    """
    security = _Security(token, token_file, ca_file)
    security.check()
    address, outage = _host_and_port(leader), _Outage(f"subscriber of {leader}")
    was_accepted = False
    while True:
        is_fresh = True
        try:
            with contextlib.closing(_Link(address, timeout, security)) as link:
                link.send({"type": "SUBSCRIBE", **({"since": since} if since else {})})
                while True:
                    line = link.receive()
                    since, was_accepted, is_fresh = line["cursor"], True, False
                    outage.end()
                    if line["type"] == "SUBSCRIBED":
                        table = line["workers"]
                        yield Snapshot(table, line["cursor"], line["gap"], line["filling"])
                    elif line["type"] == "EVENT":
                        yield line
        except Refused as error:
            # At first this means a wrong address or cursor; later, a busy leader or a bad token.
            if not was_accepted or (is_fresh and "token" in str(error)):
                raise
            outage.report(error)
        except OSError as error:
            outage.report(error)
        time.sleep(_RETRY_PAUSE)


@dataclass
class _Security:
    """What a leader is called with. Files are read for each connection, so they can be rotated."""

    token: str | None = field(repr=False)
    token_file: str | Path | None
    ca_file: str | Path | None
    cert_file: str | Path | None = None
    key_file: str | Path | None = None

    def check(self) -> None:
        """Raise now for a bad file, and not later in the background."""
        self.tokens()
        self.tls()

    def tokens(self) -> list[str]:
        if self.token_file:
            return _tokens_in(Path(self.token_file))
        return [] if self.token is None else [self.token]

    def tls(self) -> ssl.SSLContext | None:
        if not self.ca_file:
            return None
        context = ssl.create_default_context(cafile=self.ca_file)
        if self.cert_file:
            context.load_cert_chain(self.cert_file, self.key_file)
        return context


class _Link:
    """A connection that carries one JSON object a line. With a token, each line has a MAC."""

    def __init__(self, address: tuple[str, int], timeout: float, security: _Security) -> None:
        self._tokens, tls = security.tokens(), security.tls()
        self._nonces, self._sent, self._received = secrets.token_hex(16), 0, 0
        self._socket = socket.create_connection(address, timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            if tls:
                self._socket = tls.wrap_socket(self._socket, server_hostname=address[0])
        except ssl.SSLCertVerificationError as error:
            raise Refused(f"its certificate is refused: {error.verify_message}") from error
        except ssl.SSLError as error:
            if error.reason == "WRONG_VERSION_NUMBER":
                raise Refused("the leader has no TLS") from error
            raise
        self._lines = self._socket.makefile("rb")
        with contextlib.ExitStack() as on_failure:
            on_failure.callback(self.close)
            if self._tokens:
                self.send({"type": "HELLO", "nonce": self._nonces})
                self.receive()
                self.send({"type": "PROOF"})
            on_failure.pop_all()

    def _macs(self, direction: str, number: int, text: bytes) -> list[bytes]:
        signed = f"{direction} {self._nonces} {number}\n".encode() + text
        digests = [hmac.digest(token.encode(), signed, "sha256") for token in self._tokens]
        return [digest[:16].hex().encode() for digest in digests]

    def send(self, message: Json) -> None:
        text = _encode(message)[:-1]
        if self._tokens:
            text += b',"mac":"%s"' % b" ".join(self._macs("call", self._sent, text))
            self._sent += 1
        self._socket.sendall(text + b"}\n")

    def receive(self) -> Json:
        """The next line. An `ERROR` is raised, unless it is a worker's dismissal."""
        line = self._lines.readline()
        if not line.endswith(b"\n"):
            raise ConnectionError("the leader closed the connection")
        try:
            message: Json = json.loads(line)
            is_error = message["type"] == "ERROR" and "dismissed_ms" not in message
        except (ValueError, LookupError, TypeError):
            raise Refused(f"this is not a leader's answer: {line[:80]!r}") from None
        if is_error:
            raise Refused(message["error"])
        if self._tokens:
            if self._received == 0:
                self._nonces += str(message.get("nonce"))
            text, _, shown = line.rstrip(b'"}\n').rpartition(b',"mac":"')
            right = self._macs("answer", self._received, text)
            self._received += 1
            if not any(hmac.compare_digest(mac, it) for mac in shown.split() for it in right):
                raise Refused("the answer does not prove that the leader knows the token")
        return message

    def idle(self, seconds: float, woken: socket.socket) -> None:
        """Sleep, but no longer than until either socket is closed from its other end."""
        with selectors.DefaultSelector() as selector:
            selector.register(self._socket, selectors.EVENT_READ)
            selector.register(woken, selectors.EVENT_READ)
            selector.select(seconds)

    def close(self) -> None:
        self._lines.close()
        self._socket.close()


class _Outage:
    """Logs each cause of some trouble and its end, and not every retry between."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._logged: set[str] = set()

    def report(self, error: Exception) -> None:
        if str(error) not in self._logged and len(self._logged) < 16:
            _log.warning("%s: %s", self._subject, error)
            self._logged.add(str(error))

    def end(self) -> None:
        if self._logged:
            _log.info("%s: working again", self._subject)
        self._logged.clear()


def _host_and_port(address: str) -> tuple[str, int]:
    with contextlib.suppress(ValueError):
        parts = urlsplit(address if "://" in address else f"//{address}")
        if parts.hostname and parts.port and parts.path in ("", "/"):
            return parts.hostname, parts.port
    raise ValueError(f"{address!r} must be HOST:PORT, like 127.0.0.1:7001 or [::1]:7001")


def _checked_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """A node refuses a heartbeat with bad tags, which would then look like a death."""
    for name, value in tags.items():
        if not re.fullmatch(r"[A-Za-z0-9_./-]{1,64}", name):
            raise ValueError(f"the tag name {name!r} must be 1 to 64 letters, digits or _-./")
        if not isinstance(value, str) or re.search(r"[\x00-\x1f\x7f-\x9f]", value):
            raise ValueError(f"the tag {name} must be a string with no control characters")
    if len(tags) > 32 or sum(len((name + value).encode()) for name, value in tags.items()) > 512:
        raise ValueError("there may be 32 tags, with 512 bytes of names and values in all")
    return dict(tags)


def _tokens_in(path: Path) -> list[str]:
    """Read the file as a node does: # starts a comment, unless that is the only line."""
    text = path.read_text(encoding="utf-8-sig", errors="replace")
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    tokens = [line for line in lines if len(lines) == 1 or not line.startswith("#")]
    if not tokens:
        raise Refused(f"{path} holds no token")
    return tokens


def _is_clean_exit(error: BaseException | None) -> bool:
    """Whether a `with` block ended on purpose. Otherwise its work is lost, as in a crash."""
    return error is None or (isinstance(error, SystemExit) and error.code in (0, None))


def _key_path(key: str) -> str:
    if not key:
        # That path is the listing's.
        raise ValueError("a key cannot be empty")
    return "/kv/" + quote(key, safe="")


def _query(**parameters: object) -> str:
    given = {name: value for name, value in parameters.items() if value is not None}
    return "?" + urlencode(given, doseq=True, quote_via=quote)


def _conditions(if_match: str | None, if_absent: bool) -> dict[str, str]:
    headers = {} if if_match is None else {"If-Match": if_match}
    return {**headers, "If-None-Match": "*"} if if_absent else headers


def _encode(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False).encode()


def _entry(row: Json) -> Entry:
    return Entry(row["path"], row["text"], f'"{row["uuid"]}"', row.get("deleted", False))
