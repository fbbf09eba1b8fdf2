"""Every command and flag that `--help` listed, with its default."""

import re

from releases import Comparison
from support import run

FLAG = re.compile(r"^  (--\w+)( [A-Z]\S*)?  (.*)$", re.MULTILINE)
DEFAULT = re.compile(r"\[default: (.*)\]")
OUTDATED_DEFAULTS = {
    # More trials of the built-in node run at once. The results are the same.
    "8 a core, at most 32",
    # The same default, in words that cover outages too.
    "the pause + 3000",
}


def flags(name, *command):
    for flag, value, text in FLAG.findall(run(*command, "--help").stdout):
        yield f"{name} {flag}, {'with' if value else 'without'} a value"
        for default in DEFAULT.findall(text):
            for part in default.split("; "):
                if part not in OUTDATED_DEFAULTS:
                    yield f"{name} {flag}, by default {part}"


class Flags(Comparison):
    def test_the_node_keeps_its_flags_and_defaults(self):
        self.assert_kept(lambda build: flags("kvnode", build.kvnode), at_least=60)

    def test_the_laboratory_keeps_its_commands_flags_and_defaults(self):
        def observe(build):
            listing = run(build.fdlab, "--help").stdout
            for command in re.findall(r"^  ([a-z]+)  ", listing, re.MULTILINE):
                yield from flags(command, build.fdlab, command)

        self.assert_kept(observe, at_least=200)
