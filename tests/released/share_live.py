"""Two builds of the tool on one live file: share_live.py RELEASED_TOOL PRESENT_TOOL"""

import hashlib
import json
import random
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

KEYS = 4000
MIN_VISITS, MAX_VISITS = 50, 1000
MIN_RECORDS, MAX_RECORDS = 30_000, 2_000_000
TIMEOUT_SECONDS = 120


@dataclass(frozen=True)
class Tool:
    name: str
    program: str
    cache: Path

    def command(self, verb: str, *arguments: str) -> list[str]:
        return [self.program, verb, str(self.cache), *arguments]

    def attempt(self, verb: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        command = self.command(verb, *arguments)
        return subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)

    def run(self, verb: str, *arguments: str) -> str:
        result = self.attempt(verb, *arguments)
        assert result.returncode == 0, result
        return result.stdout


def value_for(key: str, writer: str, serial: int) -> str:
    """A value that names its writer, and whose every byte follows from that and the key."""
    digest = hashlib.sha256(f"{key} {writer} {serial}".encode()).hexdigest()
    # Spells of short values reach the entry limit, and spells of long ones fill the ring.
    length = serial % 600 if serial // 5000 % 2 else serial % 16
    return f"{writer} {serial} {(digest * 10)[: 8 + length]}"


def origin_of(key: str, value: str) -> tuple[str, int]:
    writer, serial, _ = value.split(" ")
    assert value == value_for(key, writer, int(serial)), f"{key} has the wrong value {value!r}"
    return writer, int(serial)


def load_until(tool: Tool, enough: threading.Event) -> dict[str, int]:
    """Keeps one process writing, and gives the serial of the last value it stored in each key."""
    chance, newest = random.Random(tool.name), {}
    pipe = subprocess.PIPE
    with subprocess.Popen(tool.command("load"), stdin=pipe, stderr=pipe, text=True) as loader:
        assert loader.stdin
        for serial in range(MAX_RECORDS):
            if serial >= MIN_RECORDS and enough.is_set():
                break
            key = f"loaded {chance.randrange(KEYS)}"
            record = {"key": key, "value": value_for(key, tool.name, serial)}
            print(json.dumps(record), file=loader.stdin)
            newest[key] = serial
        _, message = loader.communicate(timeout=TIMEOUT_SECONDS)
    assert loader.returncode == 0, message
    return newest


def visit(tool: Tool) -> int:
    """Reads and writes from short-lived processes, and gives the number of puts."""
    chance, writers_seen = random.Random(f"{tool.name} visits"), set[str]()
    for serial in range(MAX_VISITS):
        if serial >= MIN_VISITS and len(writers_seen) == 2:
            return serial
        key = f"put {chance.randrange(20)}"
        tool.run("put", key, value_for(key, tool.name, serial))
        removal = tool.attempt("remove", f"loaded {chance.randrange(KEYS)}")
        assert removal.returncode in (0, 1), removal
        for wanted in [key, *(f"loaded {chance.randrange(KEYS)}" for _ in range(2))]:
            got = tool.attempt("get", wanted)
            if got.returncode == 0:
                writers_seen.add(origin_of(wanted, got.stdout)[0])
            else:
                # `get` streams, and says so if the writers lap it meanwhile.
                assert got.returncode == 1 or "overwritten meanwhile" in got.stderr, got
    raise AssertionError(f"the {tool.name} tool read the values of only {writers_seen}")


def both_write_a_file_that_laps_and_evicts(maker: Tool, other: Tool) -> None:
    maker.run("create", "--capacity", "256K")
    tools, enough = (maker, other), threading.Event()
    with ThreadPoolExecutor(max_workers=4) as pool:
        loads = {tool.name: pool.submit(load_until, tool, enough) for tool in tools}
        try:
            visits = sum(pool.map(visit, tools))
        finally:
            enough.set()
    newest = {name: load.result() for name, load in loads.items()}

    for tool in tools:
        assert "recover" not in tool.run("check")
    dump = maker.run("dump", "--format", "jsonl")
    assert dump == other.run("dump", "--format", "jsonl")
    entries = [json.loads(line) for line in dump.splitlines()]
    for entry in entries:
        writer, serial = origin_of(entry["key"], entry["value"])
        assert entry["key"].startswith("put") or serial == newest[writer][entry["key"]], entry

    # A count that is short means that the two builds did not keep each other out.
    puts = visits + sum(max(serials.values()) + 1 for serials in newest.values())
    for tool in tools:
        stats = json.loads(tool.run("stats", "--json"))
        assert stats["puts"] == puts, (stats, puts)
        assert stats["entries"] == len(entries) > 100, stats
        assert stats["laps"] > 10 and stats["evicted_for_space"] > 0, stats
        assert stats["recoveries"] == stats["damaged_records"] == 0, stats
    print(f"made by the {maker.name} tool: {puts} puts in {stats['laps']} laps, and both agree")


def both_count_in_a_file_made_on_first_use(maker: Tool, other: Tool) -> None:
    maker.run("incr", "count", "--by", "0")
    with ThreadPoolExecutor(max_workers=4) as pool:
        sums = pool.map(lambda tool: int(tool.run("incr", "count")), [maker, other] * 50)
        assert sorted(sums) == list(range(1, 101))


def one_repeats_the_command_that_the_other_ran(maker: Tool, other: Tool) -> None:
    arguments = ["--cwd", "--env", "PATH", "--mtime", __file__, "--", "date", "+%s.%N"]
    assert maker.run("run", *arguments) == other.run("run", *arguments)


def the_release_refuses_to_write_once_a_file_grows(released: Tool, present: Tool) -> None:
    released.run("put", "key", "value")
    present.run("resize", "--max-capacity", "1G")
    refusal = released.attempt("put", "key", "other")
    assert refusal.returncode == 3 and "upgrade" in refusal.stderr, refusal
    present.run("resize", "--fixed")
    released.run("put", "other", "value")
    assert released.run("get", "key") == "value"


def main() -> None:
    builds = list(zip(["released", "present"], sys.argv[1:], strict=True))
    for test in (
        both_write_a_file_that_laps_and_evicts,
        both_count_in_a_file_made_on_first_use,
        one_repeats_the_command_that_the_other_ran,
    ):
        for order in (builds, builds[::-1]):
            with tempfile.TemporaryDirectory() as directory:
                test(*(Tool(*build, Path(directory, "live.cache")) for build in order))
        print("ok:", test.__name__)
    with tempfile.TemporaryDirectory() as directory:
        tools = (Tool(*build, Path(directory, "live.cache")) for build in builds)
        the_release_refuses_to_write_once_a_file_grows(*tools)


if __name__ == "__main__":
    main()
