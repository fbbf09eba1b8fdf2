"""The two builds that are compared. `tools/upgrade-check.sh` makes them and runs these tests."""

import os
from pathlib import Path
from typing import NamedTuple

from support import BINARY, ROOT, Case


class Build(NamedTuple):
    """The programs of one build, and the pages that rustdoc made of its library."""

    kvnode: Path
    fdlab: Path
    docs: Path


_target = Path(os.environ["EARLIER_TARGET"])
EARLIER = Build(_target / "release/kvnode", _target / "release/fdlab", _target / "doc/kvnode")
CURRENT = Build(BINARY, BINARY.with_name("fdlab"), ROOT / "target/doc/kvnode")


def fields(value, path=""):
    """Name every field of a JSON value with its kind, like `.keys[].path: str`. A null has none."""
    if isinstance(value, dict):
        inner = (fields(each, f"{path}.{name}") for name, each in value.items())
    elif isinstance(value, list):
        inner = (fields(each, f"{path}[]") for each in value)
    else:
        return {path} if value is None else {path, f"{path}: {type(value).__name__}"}
    return {path}.union(*inner)


class Comparison(Case):
    """A test that does the same with both builds."""

    def assert_kept(self, observe, at_least):
        """Whatever `observe(build)` finds in the earlier build, it finds in the current one."""
        earlier, current = set(observe(EARLIER)), set(observe(CURRENT))
        self.assertGreaterEqual(len(earlier), at_least, "too little was observed to prove much")
        self.assertEqual(sorted(earlier - current), [], "these are gone or have changed")
        print(f"{len(earlier)} kept ", end="", flush=True)
