"""What the overload tests share: a cap on a node's memory, and raw connections by the thousand."""

import contextlib
import ctypes
import http.client
import json
import os
import resource
import socket
import sys
from pathlib import Path

from support import PATIENCE, Case, wait_for

MIB = 1024 * 1024
# The cap counts a thread's whole stack, though little of it is ever touched.
STACK_MIB = 0.3
PTRACE_DETACH, PTRACE_SEIZE, PTRACE_INTERRUPT = 17, 0x4206, 0x4207
WAIT_FOR_THREADS = 0x40000000

# The nodes inherit this.
_, MOST_FILES = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (MOST_FILES, MOST_FILES))


def status_mib(process, field):
    """A size from the kernel's record of a process."""
    status = Path(f"/proc/{process.popen.pid}/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) / 1024


def request(method, target, body=b""):
    """The bytes of an HTTP request."""
    return f"{method} {target} HTTP/1.1\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body


def line(**fields):
    """The bytes of a message of the line protocol."""
    return json.dumps(fields).encode() + b"\n"


class Answer:
    """The next HTTP answer on a connection that has no other outstanding."""

    def __init__(self, connection):
        response = http.client.HTTPResponse(connection)
        response.begin()
        self.status, self.body = response.status, response.read()

    def json(self):
        return json.loads(self.body)


def call(connection, method, target, body=b""):
    """Send one HTTP request and read its answer."""
    connection.sendall(request(method, target, body))
    return Answer(connection)


def send_to_all(connections, data):
    """Send the same on each connection, though the other side may close some."""
    for connection in connections:
        with contextlib.suppress(ConnectionError):
            connection.sendall(data)


def read_to_end(connection):
    """All that comes until the other side closes."""
    received = bytearray()
    with contextlib.suppress(ConnectionResetError):
        while data := connection.recv(65536):
            received += data
    return bytes(received)


def is_closed(connection):
    """Whether the other side has closed, without waiting."""
    connection.setblocking(False)
    try:
        read_to_end(connection)
    except BlockingIOError:
        return False
    finally:
        connection.settimeout(PATIENCE)
    return True


@contextlib.contextmanager
def thread_held(process, name):
    """Stop one thread of a process, as a disk that hangs would."""
    tasks = Path(f"/proc/{process.popen.pid}/task").iterdir()
    thread = next(int(task.name) for task in tasks if (task / "comm").read_text() == f"{name}\n")
    libc = ctypes.CDLL(None, use_errno=True)

    def ptrace(action):
        if libc.ptrace(action, thread, None, None) != 0:
            raise OSError(ctypes.get_errno(), "ptrace failed")

    ptrace(PTRACE_SEIZE)
    ptrace(PTRACE_INTERRUPT)
    os.waitpid(thread, WAIT_FOR_THREADS)
    try:
        yield
    finally:
        ptrace(PTRACE_DETACH)


class OverloadCase(Case):
    """A test that drives a node past a limit, while the kernel caps the node's memory."""

    def cap(self, process, mib, threads=0):
        """Let it grow by `mib` and the stacks of `threads`. It must be running at the end."""
        limit = int((status_mib(process, "VmData") + mib + threads * STACK_MIB) * MIB)
        resource.prlimit(process.popen.pid, resource.RLIMIT_DATA, (limit, limit))

        def check():
            self.assertIsNone(process.popen.poll(), process.output.read_text()[-2000:])
            print(f"[peak {status_mib(process, 'VmHWM'):.0f} MiB]", end=" ", file=sys.stderr)

        self.addCleanup(check)
        return process

    def connect(self, port, first_bytes=b"", window=None):
        """A small `window` keeps the kernel from reading much on the client's behalf."""
        connection = socket.socket()
        self.addCleanup(connection.close)
        if window:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
        connection.settimeout(PATIENCE)
        connection.connect(("127.0.0.1", port))
        connection.sendall(first_bytes)
        return connection

    def metrics(self, node):
        """The samples of a node that has --metrics_port, by name and labels."""

        def scrape():
            with self.connect(node.metrics_port) as connection:
                return call(connection, "GET", "/metrics")

        text = wait_for(scrape, lambda answer: answer.status == 200).body.decode()
        samples = (row.rsplit(" ", 1) for row in text.splitlines() if not row.startswith("#"))
        return {name: float(value) for name, value in samples}
