import contextlib
import multiprocessing

import pytest

import ringcache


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
