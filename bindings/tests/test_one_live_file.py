"""A C program, this Python process and the command-line tool, all on one file.

It needs the C library where pkg-config finds it, and the tool at target/debug/ringcache.
"""

import shlex
import subprocess
from pathlib import Path

import pytest

import ringcache

HERE = Path(__file__).resolve().parent
TOOL = HERE.parents[1] / "target/debug/ringcache"


def output_of(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "shared.cache"
    output_of(TOOL, "create", path, "--capacity", "1M")
    return path


@pytest.fixture
def peer(tmp_path, path):
    program = tmp_path / "peer"
    flags = shlex.split(output_of("pkg-config", "--cflags", "--libs", "ringcache"))
    libraries = output_of("pkg-config", "--variable=libdir", "ringcache").strip()
    output_of("cc", "-Wall", HERE / "peer.c", "-o", program, *flags, f"-Wl,-rpath,{libraries}")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([program, path], encoding="utf-8", **pipes) as process:
        yield process
    assert process.returncode == 0


def test_c_python_and_the_tool_write_and_read_one_live_file(path, peer):
    def c(line):
        print(line, file=peer.stdin, flush=True)
        return peer.stdout.readline().rstrip("\n")

    def tool(verb, *arguments):
        return output_of(TOOL, verb, path, *arguments)

    cache = ringcache.Cache(path)
    assert c("get python") == "(missing)"

    cache.set_many({"python": "pythön", "json": {"a": [1, None]}})
    assert c("put c sea") == "done"
    tool("put", "tool", "shell")
    for key, text in {"python": "pythön", "json": '{"a":[1,null]}'}.items():
        assert c(f"get {key}") == tool("get", key) == text
    for key, text in {"c": "sea", "tool": "shell"}.items():
        assert c(f"get {key}") == tool("get", key) == cache[key].decode() == text

    cache.incr("visits")
    print("count visits 200000", file=peer.stdin, flush=True)
    for _ in range(10):
        tool("incr", "visits")
        for _ in range(1000):
            cache.incr("visits")
    assert peer.stdout.readline() == "done\n"
    assert cache["visits"] == 210_011
    assert c("get visits") == tool("get", "visits") == "210011"

    tool("resize", "--capacity", "4M")
    assert c("put c grown") == "done"
    assert cache["c"] == b"grown"
    tool("resize", "--capacity", "512K")
    assert c("put c moved") == "done"
    del cache["tool"]
    assert cache["c"] == b"moved"
    assert c("get tool") == "(missing)"
    tool("check")


def test_counter_made_by_the_tool_stays_bytes_and_still_counts(path):
    output_of(TOOL, "incr", path, "n")
    cache = ringcache.Cache(path)
    assert (cache.incr("n"), cache["n"]) == (2, b"2")


def test_unknown_stamp_reads_as_bytes(path):
    output_of(TOOL, "put", path, "k", "12", "--stamp", "1")
    assert ringcache.Cache(path)["k"] == b"12"


@pytest.mark.parametrize("dump_format", ["dcache", "jsonl"])
def test_python_types_survive_dump_and_load(path, tmp_path, dump_format):
    values = {"text": "a", "bytes": b"b", "number": 3, "list": [1.5]}
    ringcache.Cache(path).set_many(values)
    (tmp_path / "dump").write_text(output_of(TOOL, "dump", path, "--format", dump_format))
    copy = ringcache.Cache(tmp_path / "copy", capacity=1 << 20)
    output_of(TOOL, "load", copy.path, tmp_path / "dump")
    assert dict(copy.items()) == values
    assert output_of(TOOL, "list", copy.path, "--json").count('"expires":null') == len(values)
