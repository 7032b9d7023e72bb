import contextlib
import multiprocessing
import os
import random
import subprocess
import sys

import hypothesis
import pytest

import ringcache

EFFORT = int(os.environ.get("RINGCACHE_EFFORT", "1"))
SEED = int(os.environ.get("RINGCACHE_SEED", random.randrange(1 << 32)))

hypothesis.settings.register_profile(
    "ringcache",
    max_examples=100 * EFFORT,
    deadline=None,
    database=None,
    # Where `CI` is set, the default would ignore the seed.
    derandomize=False,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("ringcache")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.option.hypothesis_seed = SEED


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(f"RINGCACHE_SEED={SEED}")


@pytest.fixture
def run(tmp_path):
    """Runs a program in a new interpreter, with `cache` open, and gives what it prints."""

    def run(program, before=""):
        opening = "import ringcache\ncache = ringcache.Cache('run.cache', capacity='4M')"
        command = [sys.executable, "-c", "\n".join([before, opening, program])]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.strip()

    return run


@pytest.fixture
def path(tmp_path):
    return tmp_path / "test.cache"


@pytest.fixture
def cache(path):
    with ringcache.Cache(path, capacity=4 << 20) as cache:
        yield cache


@pytest.fixture
def fork():
    """Runs a function in a forked child, which is killed if the test leaves it running."""
    children = []

    def start(function):
        children.append(multiprocessing.get_context("fork").Process(target=function))
        children[-1].start()
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.join()


@pytest.fixture
def rival(cache, fork):
    """A context in which another process is inside a transaction that sets "rival"."""

    @contextlib.contextmanager
    def holding():
        ours, theirs = multiprocessing.Pipe()

        def hold():
            with cache.transact():
                cache["rival"] = "done"
                theirs.send("locked")
                theirs.recv()

        child = fork(hold)
        assert ours.recv() == "locked"
        yield child
        ours.send("finish")
        child.join()

    return holding
