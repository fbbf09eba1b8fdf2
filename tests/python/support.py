"""Real nodes for the tests, and ways to wait for them."""

import contextlib
import json
import logging
import os
import queue
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import unittest
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TOOLS = ROOT / "tools"
BINARY = Path(os.environ.get("KVNODE_BIN", ROOT / "target/debug/kvnode")).resolve()
# Only a failing test waits this long.
PATIENCE = 30
# The developer's own tokens and proxies must not reach the programs under test.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith("KVNODE_") and not name.lower().endswith("_proxy")
}

sys.path.insert(0, str(TOOLS))
import backends  # noqa: E402
import kvnode  # noqa: E402

__all__ = ["backends", "kvnode"]

logging.getLogger("kvnode").addHandler(logging.NullHandler())


def wait_for(look, accept=bool):
    """Return the first result of `look()` that is accepted."""
    deadline = time.monotonic() + PATIENCE
    while not accept(seen := look()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting; last saw {seen!r}")
        time.sleep(0.02)
    return seen


def wait_until_equal(look, wanted):
    """Wait until `look()` returns `wanted`."""
    wait_for(look, lambda seen: seen == wanted)


def in_background(work):
    """Start `work()`, and return a function that waits for its result or raises its error."""
    outcome = queue.Queue()

    def run():
        try:
            outcome.put((work(), None))
        except Exception as error:
            outcome.put((None, error))

    def result():
        try:
            value, error = outcome.get(timeout=PATIENCE)
        except queue.Empty:
            raise AssertionError("gave up waiting for a result") from None
        if error:
            raise error
        return value

    threading.Thread(target=run, daemon=True).start()
    return result


def take(stream, **fields):
    """Return a stream's next item, or its next event with these fields, past other events."""

    def matches(item):
        return isinstance(item, kvnode.Snapshot) or all(item[k] == v for k, v in fields.items())

    return in_background(lambda: next(filter(matches, stream)))()


def run(*command):
    """Run a program to its end."""
    return subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE, env=ENVIRONMENT
    )


class Process:
    """A program that ends with its test. Its output goes to `output`."""

    def __init__(self, test, *command):
        self.output = test.new_path()
        with self.output.open("w") as output:
            self.popen = subprocess.Popen(
                list(map(str, command)), stdout=output, stderr=output, env=ENVIRONMENT
            )
        test.addCleanup(self.kill)

    def kill(self):
        self.popen.kill()
        self.popen.wait(PATIENCE)

    def terminate(self):
        self.popen.terminate()
        self.popen.wait(PATIENCE)

    def pause(self):
        self.popen.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.popen.pid, os.WSTOPPED)

    def resume(self):
        self.popen.send_signal(signal.SIGCONT)


class Node(Process):
    """A running kvnode, on a free port unless one is given."""

    def __init__(self, test, flags, port=0, binary=BINARY):
        self.test, self.flags, self.binary, self.log = test, flags, binary, test.new_path()
        self.log.touch()
        super().__init__(test, binary, *flags, "--port", port, "--log_path", self.log)
        started = self.wait_for_log("node_start")["extra"]
        self.port, self.metrics_port = started["port"], started.get("metrics_port")
        self.address = f"127.0.0.1:{self.port}"

    def lines(self):
        return list(map(json.loads, self.log.read_text().split("\n")[:-1]))

    def logged(self, event):
        return [line for line in self.lines() if line["event"] == event]

    def wait_for_log(self, event):
        def look():
            if self.popen.poll() is not None:
                raise AssertionError(f"kvnode has ended: {self.output.read_text()}")
            return self.logged(event)

        return wait_for(look)[0]

    def start_again(self, binary=None):
        return Node(self.test, self.flags, self.port, binary or self.binary)


class Relay:
    """Passes connections on to a node, until they are cut."""

    def __init__(self, test, node):
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self.listener.getsockname()[1]}"
        self.port, self.sockets = node.port, []
        self.thread = threading.Thread(target=self.accept, daemon=True)
        self.thread.start()
        test.addCleanup(self.close)

    def accept(self):
        with contextlib.suppress(OSError):
            while True:
                near = self.listener.accept()[0]
                far = socket.create_connection(("127.0.0.1", self.port))
                self.sockets += [near, far]
                for ends in (near, far), (far, near):
                    threading.Thread(target=self.copy, args=ends, daemon=True).start()

    def copy(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def cut(self):
        for each in list(self.sockets):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def close(self):
        with contextlib.suppress(OSError):
            self.listener.shutdown(socket.SHUT_RDWR)
        self.thread.join()
        self.cut()
        for each in [self.listener, *self.sockets]:
            each.close()


class Case(unittest.TestCase):
    """A test with a folder and nodes of its own."""

    def setUp(self):
        self.assertTrue(BINARY.is_file(), f"no {BINARY}; run cargo build, or set KVNODE_BIN")
        folder = tempfile.TemporaryDirectory(prefix="kvnode-python-")
        self.addCleanup(folder.cleanup)
        self.folder, self.paths = Path(folder.name), 0

    def new_path(self, text=None):
        self.paths += 1
        path = self.folder / str(self.paths)
        if text is not None:
            path.write_text(text)
        return path

    def member(self, name, *flags, via=None, timeout_ms=20_000, gossip_ms=200, binary=BINARY):
        """Start a member and wait until it has joined. A busy machine trips no timeout."""
        flags = ["--role", "member", "--id", name, "--data_dir", self.new_path(), *flags]
        flags += ["--gossip_interval_ms", gossip_ms, "--hb_timeout_ms", timeout_ms]
        node = Node(self, [*flags, *(["--peers", via.address] if via else [])], binary=binary)
        wait_until_equal(lambda: readiness(node), b"200")
        return node

    def leader(self, *flags, timeout_ms=120_000):
        return Node(self, ["--role", "leader", "--hb_timeout_ms", timeout_ms, *flags])

    def stream(self, generator):
        def close():
            # After a failure, a thread may still be inside it.
            with contextlib.suppress(ValueError):
                generator.close()

        self.addCleanup(close)
        return generator


def readiness(node):
    """The status of /ready, which needs neither a token nor TLS."""
    with socket.create_connection(("127.0.0.1", node.port), PATIENCE) as connection:
        connection.sendall(b"GET /ready HTTP/1.0\r\n\r\n")
        with connection.makefile("rb") as answer:
            return answer.readline()[9:12]


def statuses(client):
    """Every member's status, by its id."""
    return {each["id"]: each["status"] for each in client.members(include_gone=True)}
