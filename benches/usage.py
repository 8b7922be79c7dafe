#!/usr/bin/env python3
"""Times `portcullis usage` on a state file of 10,000 tenants and a year of days."""

import datetime
import json
import sqlite3
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

from rig import argument_parser, positive

ROUTES = 50
TODAY = datetime.datetime.now(datetime.UTC).date()
DAYS = [TODAY - datetime.timedelta(days=ago) for ago in range(364, -1, -1)]
PREFIXES = {"principal": "users:user-", "route": "route-", "tenant": "tenant-"}
CONFIG = """
server = { admin = "127.0.0.1:0", state_dir = "state" }
listener = { address = "127.0.0.1:0" }
usage = {}
"""
INSERT = """
WITH RECURSIVE numbers(number) AS (SELECT 1 UNION ALL SELECT number + 1 FROM numbers WHERE number < :names)
INSERT INTO usage SELECT :period, :kind, printf('%s%06d', :prefix, number), 1000 * :days, :days, 3000 * :days
FROM numbers
"""


def make_state(binary: Path, folder: Path, names: dict[str, int]) -> None:
    """Has the gateway make its file, and fills that with a row for each day and month."""
    (folder / "gateway.toml").write_text(CONFIG)
    with subprocess.Popen([binary, "run"], cwd=folder, stdout=subprocess.PIPE, text=True) as gateway:
        assert gateway.stdout
        next(line for line in gateway.stdout if "started" in line)
        gateway.terminate()
        gateway.communicate()

    periods: dict[int, int] = {}
    for day in DAYS:
        number = int(day.strftime("%Y%m%d"))
        for period in (number - day.day, number):
            periods[period] = periods.get(period, 0) + 1

    file = sqlite3.connect(folder / "state/state.db")
    for period, days in periods.items():
        for kind, prefix in PREFIXES.items():
            file.execute(INSERT, {"period": period, "kind": kind, "prefix": prefix, "names": names[kind], "days": days})
        file.commit()
    file.close()


def seconds(binary: Path, folder: Path, by: str, names: int, first: datetime.date, last: datetime.date) -> float:
    """The time of one report, which must be right."""
    command = [str(binary), "usage", "--json", "--by", by, "--from", str(first), "--to", str(last)]
    start = time.perf_counter()
    output = subprocess.check_output(command, cwd=folder)
    elapsed = time.perf_counter() - start

    served = [row["served"] for row in json.loads(output)]
    assert served == [1000 * ((last - first).days + 1)] * names
    return elapsed


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--tenants", type=positive, default=10_000, help="default: 10000")
    options = parser.parse_args()
    names = {"principal": options.tenants, "route": ROUTES, "tenant": options.tenants}

    # The most days that lie outside whole months.
    second = next(day for day in DAYS if day.day == 2)
    last_but_one = next(day for day in reversed(DAYS) if day.day == 1) - datetime.timedelta(days=2)
    ranges = {"today": (TODAY, TODAY), "year": (DAYS[0], TODAY), "worst": (second, last_but_one)}

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        make_state(options.binary, folder, names)
        print(f"state.db: {(folder / 'state/state.db').stat().st_size / 2**20:.0f} MiB")
        for by, count in names.items():
            for label, (first, last) in ranges.items():
                took = median(seconds(options.binary, folder, by, count, first, last) for _ in range(3))
                print(f"--by {by:9}  {label:5}  {1000 * took:5.0f} ms")


if __name__ == "__main__":
    main()
