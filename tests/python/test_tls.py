"""tools/make-certs.sh, and what curl and Python make of a member's certificate."""

import socket
import ssl
import time

from support import BINARY, TOOLS, Case, kvnode, run, take, wait_for, wait_until_equal

MAKE_CERTS = TOOLS / "make-certs.sh"
CURL_CANNOT_VERIFY = 60
# Only `openssl ca` can end a certificate at a given second.
SIGNER = """
[ca]
default_ca = own
[own]
database = {index}
new_certs_dir = {folder}
rand_serial = yes
default_md = sha256
policy = policy
x509_extensions = extensions
[policy]
commonName = supplied
[extensions]
keyUsage = critical, digitalSignature
extendedKeyUsage = serverAuth, clientAuth
authorityKeyIdentifier = keyid
subjectAltName = IP:127.0.0.1
"""


class TlsTest(Case):
    def setUp(self):
        super().setUp()
        self.certs = self.folder / "my certs"
        self.succeed(MAKE_CERTS, self.certs, "127.0.0.1", "localhost", "::1")
        self.ca = self.certs / "ca.pem"

    def succeed(self, *command):
        ended = run(*command)
        self.assertEqual(ended.returncode, 0, ended.stderr)
        return ended.stdout

    def tls_member(self, name, *flags, host="127.0.0.1", via=None):
        files = ["--tls_cert_file", self.certs / f"{host}.pem", "--tls_ca_file", self.ca]
        files += ["--tls_key_file", self.certs / f"{host}.key"]
        return self.member(name, *files, *flags, via=via)

    def test_a_worker_and_a_subscriber_prove_their_tokens_with_tls_and_without(self):
        own = {"cert_file": self.certs / "127.0.0.1.pem", "key_file": self.certs / "127.0.0.1.key"}
        tokens = ["--cluster_token_file", self.new_path("old\nnew")]
        tokens += ["--client_token_file", self.new_path("client")]
        for trust, certificate in ({}, {}), ({"ca_file": self.ca}, own):
            files = {**trust, **certificate}
            flags = [word for name in files for word in (f"--tls_{name}", files[name])]
            address = self.leader(*tokens, *flags).address
            for token in None, "wrong":
                with self.assertRaisesRegex(kvnode.Refused, "token"):
                    take(kvnode.subscribe(address, token=token, **trust))
            events = self.stream(kvnode.subscribe(address, token="client", **trust))
            take(events)
            with kvnode.Worker(address, "w", token_file=self.new_path("x\nnew"), **files):
                self.assertEqual(take(events)["event"], "worker_registered")
            self.assertEqual(take(events)["event"], "worker_left")

    def test_what_openssl_makes_by_default_is_refused_in_words(self):
        key, request, certificate = (self.new_path() for _ in range(3))
        names = ["-extfile", self.new_path("subjectAltName = IP:127.0.0.1")]
        other = ["-extfile", self.new_path("basicConstraints = CA:FALSE")]
        for curve, options, cause in [
            ("P-256", [], "subjectAltName"),
            ("P-256", other, "no subjectAltName"),
            ("P-256", [*names, "-sha1"], "sign with SHA-256"),
            ("P-521", names, "P-256 or P-384"),
        ]:
            new = ["-newkey", "ec", "-pkeyopt", f"ec_paramgen_curve:{curve}", "-nodes"]
            self.succeed("openssl", "req", *new, "-subj", "/CN=a", "-keyout", key, "-out", request)
            signer = ["-CA", self.ca, "-CAkey", self.certs / "ca.key", "-set_serial", 1, *options]
            self.succeed("openssl", "x509", "-req", "-in", request, *signer, "-out", certificate)
            files = [
                "--tls_cert_file",
                certificate,
                "--tls_key_file",
                key,
                "--tls_ca_file",
                self.ca,
            ]
            flags = ["--role", "member", "--port", 0, "--data_dir", self.new_path(), *files]
            self.assertIn(cause, run(BINARY, *flags).stderr)

    def curl(self, address, ca):
        return ["curl", "-q", "-sSf", "--cacert", ca, f"https://{address}/kv/k"]

    def assert_both_refuse(self, address, ca, python_says, curl_says):
        client = kvnode.Client(address, ca_file=ca)
        self.assertRaisesRegex(kvnode.Refused, python_says, client.put, "k", 1)
        self.assertRaisesRegex(kvnode.Refused, python_says, take, client.events())
        ended = run(*self.curl(address, ca))
        self.assertEqual(ended.returncode, CURL_CANNOT_VERIFY, ended.stderr)
        self.assertRegex(ended.stderr, curl_says)

    def test_members_curl_and_python_all_accept_the_certificates(self):
        a = self.tls_member("a")
        b = self.tls_member("b", via=a)
        kvnode.Client(f"https://{a.address}", ca_file=self.ca).put("k", [1])
        wait_for(lambda: kvnode.Client(b.address, ca_file=self.ca).get("k"))
        self.assertEqual(self.succeed(*self.curl(b.address, self.ca)), "[1]")
        self.assertRaisesRegex(kvnode.Refused, "requires TLS", kvnode.Client(a.address).get, "k")
        # This is the default from Python 3.13 on.
        strict = ssl.create_default_context(cafile=self.ca)
        strict.verify_flags |= ssl.VERIFY_X509_STRICT
        plain = socket.create_connection(("127.0.0.1", a.port))
        with strict.wrap_socket(plain, server_hostname="127.0.0.1") as secure:
            self.assertEqual(secure.getpeercert()["subjectAltName"], (("IP Address", "127.0.0.1"),))

    def test_a_certificate_of_another_authority_is_refused(self):
        self.succeed(MAKE_CERTS, self.folder / "other", "127.0.0.1")
        address, why = self.tls_member("a").address, "unable to get local issuer"
        self.assert_both_refuse(address, self.folder / "other/ca.pem", why, why)
        self.assertRaisesRegex(kvnode.Refused, why, kvnode.Client(f"https://{address}").get, "k")

    def test_a_certificate_for_another_name_is_refused_and_the_next_member_is_tried(self):
        node = self.tls_member("a", "--tls_peer_name", "localhost", host="localhost")
        self.assert_both_refuse(node.address, self.ca, "not valid for '127.0.0.1'", "subject name")
        kvnode.Client([node.address, f"localhost:{node.port}"], ca_file=self.ca).put("k", 1)
        self.assertEqual(self.succeed(*self.curl(f"localhost:{node.port}", self.ca)), "1")

    def test_a_certificate_that_has_expired_is_refused(self):
        request, key = self.new_path(), self.certs / "127.0.0.1.key"
        self.succeed("openssl", "req", "-new", "-subj", "/CN=brief", "-key", key, "-out", request)
        config = self.new_path(SIGNER.format(index=self.new_path(""), folder=self.folder))
        sign = ["openssl", "ca", "-batch", "-notext", "-config", config, "-in", request]
        sign += ["-cert", self.ca, "-keyfile", self.certs / "ca.key"]
        # A member does not start with an expired certificate, so it must expire while one runs.
        end = int(time.time()) + 5
        sign += ["-enddate", time.strftime("%y%m%d%H%M%SZ", time.gmtime(end))]
        self.succeed(*sign, "-out", self.certs / "127.0.0.1.pem")
        address = self.tls_member("a").address
        wait_until_equal(lambda: time.time() > end + 1, True)
        self.assert_both_refuse(address, self.ca, "has expired", "has expired")

    def test_the_script_renews_a_host_and_never_replaces_the_authority(self):
        def contents():
            return {path.name: path.read_bytes() for path in self.certs.iterdir()}

        before = contents()
        self.succeed(MAKE_CERTS, self.certs, "localhost")
        for bad in "ca", "../x", "a,DNS:b", "-x", "", "300.1.1.1":
            self.assertNotEqual(run(MAKE_CERTS, self.certs, bad).returncode, 0, bad)
        changed = {name for name, data in contents().items() if data != before.get(name)}
        self.assertEqual(changed, {"localhost.key", "localhost.pem"})
        self.assertEqual({key.stat().st_mode & 0o777 for key in self.certs.glob("*.key")}, {0o600})
        verify = ["openssl", "verify", "-x509_strict", "-CAfile", self.ca, "-purpose", "sslclient"]
        self.succeed(*verify, "-verify_hostname", "localhost", self.certs / "localhost.pem")
        self.succeed(*verify, "-verify_ip", "::1", self.certs / "::1.pem")

        (self.certs / "ca.key").unlink()
        self.assertIn("only one of", run(MAKE_CERTS, self.certs, "localhost").stderr)
        self.assertEqual(self.ca.read_bytes(), before["ca.pem"])
