import pytest

PATCHED = "from gevent import monkey; monkey.patch_all()"
SPAWN = """
import gevent
def together(*functions):
    jobs = [gevent.spawn(function) for function in functions]
    return [job.get() for job in jobs]
"""

either_way = pytest.mark.parametrize("before", [PATCHED + SPAWN, SPAWN], ids=["patched", "plain"])


@either_way
def test_greenlets_that_miss_together_compute_once(run, before):
    program = """
@cache.memoize
def slow():
    gevent.sleep(0.1)
    return cache.incr("calls")
print(set(together(*[slow] * 50)))
"""
    assert run(program, before) == "{1}"


@either_way
def test_greenlets_wait_for_each_others_blocks_and_never_join_them(run, before):
    program = """
def fail():
    try:
        with cache.transact():
            cache["failed"] = 1
            gevent.sleep(0.1)
            raise KeyError
    except KeyError:
        pass
def add():
    with cache.transact():
        total = cache.get("n", 0)
        gevent.sleep(0.001)
        cache["n"] = total + 1
other = ringcache.Cache(cache.path)
failing = gevent.spawn(fail)
gevent.sleep(0.01)
cache["main"] = 1
seen = together(fail, lambda: cache.get("failed"), lambda: other.set("k", 1),
                cache.memoize(lambda: 7), *[add] * 20)
print(seen[1:4], cache["n"], cache["main"], len(cache))
"""
    assert run(program, before) == "[None, True, 7] 20 1 4"


@either_way
def test_wait_for_another_process_lets_other_greenlets_run(run, before):
    program = """
import subprocess, sys
hold = "import ringcache\\nwith ringcache.Cache('run.cache').transact(): print(flush=True); input()"
rival = subprocess.Popen([sys.executable, "-c", hold], stdin=-1, stdout=-1)
rival.stdout.readline()
def release():
    gevent.sleep(0.05)
    rival.communicate(b"\\n")
print(together(lambda: cache.incr("n"), cache.sync, cache.memoize(lambda: 7), release))
"""
    assert run(program, before) == "[1, None, 7, None]"


@either_way
def test_greenlets_share_a_store_that_yields(run, before):
    program = """
class Slow(dict):
    def fetch(self, key):
        gevent.sleep(0.02)
        return str(cache.incr("fetches")).encode()
    def store(self, key, value):
        gevent.sleep(0.002)
        self[key] = value
    delete = dict.pop
backed = ringcache.Backed(cache, Slow(), "write-through")
jobs = [gevent.spawn(backed.get, "k") for _ in range(10)]
got = [backed["k"], *(job.get() for job in jobs)]
together(*[lambda n=n: backed.set(n % 5, b"") for n in range(10)])
print(set(got), len(backed.store))
"""
    assert run(program, before) == "{b'1'} 5"
