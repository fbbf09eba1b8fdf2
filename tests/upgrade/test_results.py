"""Results keep their files and columns, and stored ones give the figures that they gave."""

import csv
import json

from releases import CURRENT, EARLIER, Comparison, fields
from support import run

GRID = ["--intervals", "20,50", "--timeouts", "250,400", "--trials", 3, "--warmup_ms", 300]


def cells(folder):
    for table in folder.glob("*.csv"):
        with table.open(newline="") as file:
            for number, row in enumerate(csv.DictReader(file)):
                yield from ((table.name, number, column, value) for column, value in row.items())


class Results(Comparison):
    def fdlab(self, build, *arguments):
        ran = run(build.fdlab, *arguments, "--json")
        self.assertEqual(ran.returncode, 0, ran.stderr)
        return json.loads(ran.stdout)

    def sweep(self, build, folder):
        return self.fdlab(build, "sweep", *GRID, "--out", folder)

    def test_a_sweep_keeps_its_files_columns_and_fields(self):
        def observe(build):
            folder = self.new_path()
            yield from fields(self.sweep(build, folder), "--json")
            yield from (path.name for path in folder.iterdir())
            yield from (f"{table}: {column}" for table, _, column, _ in cells(folder))
            for log in folder.glob("runs/*/injector.jsonl"):
                yield from (f"a run has {path.name}" for path in log.parent.iterdir())
                for line in map(json.loads, log.read_text().splitlines()):
                    yield from fields(line, f"the injector logs {line['event']}")

        self.assert_kept(observe, at_least=100)

    def test_stored_runs_give_the_same_tables(self):
        stored = self.new_path()
        self.sweep(EARLIER, stored)

        def observe(build):
            folder = self.new_path()
            self.fdlab(build, "aggregate", stored / "runs", "--out", folder)
            return cells(folder)

        self.assert_kept(observe, at_least=200)

    def test_a_stored_sweep_is_resumed_and_not_run_again(self):
        stored = self.new_path()

        def logs():
            return {path: path.read_bytes() for path in stored.glob("runs/*/*.jsonl")}

        self.sweep(EARLIER, stored)
        before = logs()
        self.assertEqual(self.sweep(CURRENT, stored)["trials"], 12)
        self.assertGreaterEqual(len(before), 24)
        self.assertEqual(logs(), before)
