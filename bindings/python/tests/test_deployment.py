import os
import pickle
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ringcache

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")

APPLICATION = """
import os, time, ringcache

cache = ringcache.Cache("app.cache", capacity=1 << 20)
cache["warm"] = 1

@cache.memoize
def square(number):
    cache.incr("computed")
    time.sleep(0.02)
    return number * number

def application(environment, start):
    with cache.transact():
        cache["requests"] = cache.get("requests", 0) + 1
    start("200 OK", [])
    return [f"{os.getuid()} {square(int(environment['PATH_INFO'][1:]))}".encode()]
"""

DAEMON = """
import os, daemon, ringcache

cache, ledger = ringcache.Cache("app.cache", capacity=1 << 20), os.path.abspath("ledger")
cache["key"] = "before"
with daemon.DaemonContext(detach_process=True):
    files = [open(ledger, "r+b") for _ in range(8)]
    cache["key"] = "after"
    cache.sync()
    cache["memoized"] = cache.memoize(lambda: "result")()
    cache["done"] = all(file.read() == b"." * 200_000 for file in files)
"""


@as_root
def test_gunicorn_workers_without_rights_share_a_preloaded_cache():
    with tempfile.TemporaryDirectory() as directory, socket.create_server(("127.0.0.1", 0)) as ear:
        os.chmod(directory, 0o755)
        Path(directory, "app.py").write_text(APPLICATION)
        options = f"--preload --user 65534 --group 65534 --workers 3 --bind fd://{ear.fileno()}"
        command = [sys.executable, "-m", "gunicorn", *options.split(), "app"]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

        def ask(number):
            url = f"http://127.0.0.1:{ear.getsockname()[1]}/{number}"
            with opener.open(url, timeout=30) as reply:
                return reply.read().decode()

        numbers = [number // 6 for number in range(60)]
        environment = {**os.environ, "HOME": directory}
        with subprocess.Popen(
            command, cwd=directory, env=environment, pass_fds=[ear.fileno()]
        ) as server:
            try:
                with ThreadPoolExecutor(6) as pool:
                    assert list(pool.map(ask, numbers)) == [f"65534 {n * n}" for n in numbers]
            finally:
                server.terminate()
        cache = ringcache.Cache(Path(directory, "app.cache"))
        assert (cache["requests"], cache["computed"]) == (60, 10)


def test_python_daemon_goes_on_with_a_cache_that_was_opened_before_it(tmp_path):
    (tmp_path / "ledger").write_bytes(b"." * 200_000)
    subprocess.run([sys.executable, "-c", DAEMON], cwd=tmp_path, check=True)
    cache, deadline = ringcache.Cache(tmp_path / "app.cache"), time.monotonic() + 30
    while "done" not in cache and time.monotonic() < deadline:
        time.sleep(0.01)
    assert (cache["key"], cache["memoized"], cache["done"]) == ("after", "result", True)


@as_root
def test_a_network_file_system_is_refused_unless_it_is_allowed(tmp_path):
    real, far = tmp_path / "real", tmp_path / "far"
    real.mkdir()
    far.mkdir()
    subprocess.run(["bindfs", "-o", "subtype=sshfs", real, far], check=True)
    try:
        with pytest.raises(OSError, match=r"sshfs.*allow_network_file_system"):
            ringcache.Cache(far / "cache")
        with ringcache.Cache(far / "cache", capacity=4096, allow_network_file_system=True) as cache:
            cache["key"] = "value"
            with pickle.loads(pickle.dumps(cache)) as copy:
                assert copy["key"] == "value"
    finally:
        subprocess.run(["umount", "--lazy", far], check=True)
