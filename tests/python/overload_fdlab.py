"""Input that never ends, given to the programs under a cap on their memory."""

import contextlib
import json
import socket
import threading

from pressure import MIB, OverloadCase, is_closed
from support import BINARY, Process, run, wait_for

FDLAB = BINARY.with_name("fdlab")
CAP = ["prlimit", f"--data={200 * MIB}"]


class EndlessInput(OverloadCase):
    def huge_line(self):
        """A gigabyte of one letter, with no line break."""
        path = self.new_path()
        with path.open("wb") as file:
            for _ in range(1024):
                file.write(b"x" * MIB)
        return path

    def assert_refused(self, path, *command):
        with self.subTest(command=command):
            ran = run(*CAP, *command)
            self.assertIn(ran.returncode, [1, 2], ran.stderr[-500:])
            self.assertIn(str(path), ran.stderr)
            self.assertLess(len(ran.stderr), 5000)

    def test_a_node_s_files(self):
        member = [BINARY, "--role", "member", "--port", 0, "--data_dir", self.new_path()]
        tls = ["--tls_cert_file", "/dev/zero", "--tls_key_file", "/dev/zero"]
        for flags in (
            ["--config", "/dev/zero"],
            ["--cluster_token_file", "/dev/zero"],
            ["--read_token_file", "/dev/zero"],
            [*tls, "--tls_ca_file", "/dev/zero"],
        ):
            self.assert_refused("/dev/zero", *member, *flags)

    def test_the_laboratory_s_files(self):
        path, out = self.huge_line(), ["--out", self.new_path()]
        address = ["--addr", self.member("a").address]
        self.assert_refused(path, FDLAB, "advise", path, "--max_false_per_day", 1, *out)
        self.assert_refused(path, FDLAB, "replay", path, *out)
        self.assert_refused(path, FDLAB, "scenario", path, *out)
        self.assert_refused(path, FDLAB, "kv", "import", path, *address)
        self.assert_refused(path, FDLAB, "kv", "list", "--token_file", path, *address)
        self.assert_refused(path, FDLAB, "kv", "list", "--tls_ca_file", path, *address)

    def test_a_probe_s_answer(self):
        scenario = {
            "processes": [{"name": "n", "count": 2, "command": ["sleep", "600"]}],
            "victim": {"among": "n"},
            "observers": "n",
            "detection": {"command": ["head", "-c", "250M", "/dev/zero"], "contains": "no"},
            "warmup_ms": 0,
            "wait_ms": 5000,
        }
        out = self.new_path()
        path = self.new_path(json.dumps(scenario))
        ran = run(*CAP, FDLAB, "scenario", path, "--trials", 1, "--out", out)
        self.assertIn("noticed in none", ran.stdout + ran.stderr)

    def test_frames_that_the_switch_holds(self):
        flood = (
            "import socket, time\n"
            "out = socket.socket(type=socket.SOCK_DGRAM)\n"
            "while not time.sleep(0.001):\n"
            "    for _ in range(50): out.sendto(bytes(1400), ('{n1.address}', 9))"
        )
        scenario = {
            "processes": [{"name": "n", "count": 2, "command": ["python3", "-c", flood]}],
            "victim": {"among": "n"},
            "observers": "n",
            "detection": {"log": "never"},
            "cycle_ms": 0,
        }
        path, out = self.new_path(json.dumps(scenario)), self.new_path()
        flags = ["--fault", "none", "--delay_ms", 2500, "--trials", 1, "--out", out]
        ran = run(*CAP, FDLAB, "scenario", path, *flags)
        self.assertIn("the switch fell behind, and had no room", ran.stdout + ran.stderr)


class Proxy(OverloadCase):
    def start(self, *flags):
        """A proxy in front of a port that takes connections and reads nothing."""
        target = socket.create_server(("127.0.0.1", 0), backlog=1000)
        self.addCleanup(target.close)
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = free.getsockname()[1]
        to = f"127.0.0.1:{target.getsockname()[1]}"
        proxy = Process(self, FDLAB, "proxy", "--port", port, "--to", to, *flags)

        def first_connection():
            with contextlib.suppress(ConnectionRefusedError):
                return self.connect(port)

        wait_for(first_connection)
        return proxy, port

    def test_connections(self):
        proxy, port = self.start()
        self.cap(proxy, 500, threads=4 * 256)
        connections = [self.connect(port) for _ in range(399)]
        wait_for(lambda: sum(map(is_closed, connections)), lambda closed: closed == 400 - 256)

    def test_packets_in_flight(self):
        proxy, port = self.start("--delay_ms", 60_000)
        self.cap(proxy, 120)
        sent = []

        def flood(connection):
            connection.settimeout(3)
            with contextlib.suppress(TimeoutError):
                while True:
                    sent.append(connection.send(b"x" * MIB))

        senders = [threading.Thread(target=flood, args=[self.connect(port)]) for _ in range(2)]
        for sender in senders:
            sender.start()
        for sender in senders:
            sender.join()
        self.assertLess(sum(sent), 120 * MIB)
