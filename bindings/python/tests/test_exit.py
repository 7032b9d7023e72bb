"""The interpreter exits cleanly, whatever its daemon threads and tasks are in the middle of."""

import pytest

DAEMONS = """
import dataclasses, sys, threading, time

def nap(*args, result=None):
    time.sleep(0.0005)
    return result

class Napping:
    dumps = lambda self, value: nap(result=b"")
    loads = fetch = store = delete = nap
    read = lambda self, size: nap(result=b"x")
    __float__ = lambda self: nap(result=60.0)

@cache.register
class Key:
    __hash__ = lambda self: nap(result=1)

class Garbage:
    def __init__(self):
        self.cycle = self
    __del__ = nap

cache.update(json=[[n] for n in range(3000)], cbor=[(n, []) for n in range(3000)])

def in_block():
    with cache.transact():
        nap()

def naps():
    while True:
        yield nap(result="k")

coded = ringcache.Cache(cache.path, codec=Napping())
backed = ringcache.Backed(cache, Napping(), "write-back", watermarks=(0, 0))
memoized = cache.memoize(name="nap", expire=0)(nap)
cache["keys"] = {Key(): 1}

def repeat():
    while True:
        CALL

for _ in range(3):
    threading.Thread(target=repeat, daemon=True).start()
time.sleep(0.05)

class SlowToGo:
    def __del__(self, sleep=time.sleep):
        sleep(0.05)

# It goes once the interpreter has begun to end the other threads.
sys.modules["last"] = SlowToGo()
"""

CALLS = [
    "memoized()",
    "in_block()",
    "coded.set('k', []), coded.get('k')",
    "cache['keys']",
    "Garbage(), cache['json'], Garbage(), cache['cbor']",
    "cache.get_many(naps())",
    "cache.set('k', bytes(300_000), Napping())",
    "cache.set_from('k', Napping())",
    "backed.get('absent')",
    "backed.set('k', b'')",
]


@pytest.mark.parametrize("call", CALLS)
def test_exit_is_clean_with_daemon_threads_in_a_call(run, call):
    assert run(DAEMONS.replace("CALL", call)) == ""


def test_exit_is_clean_with_tasks_that_load_wait_or_hold_a_block(run):
    program = """
import asyncio
@cache.memoize
async def fetch(n):
    await asyncio.sleep(600)
async def hold():
    async with cache.transact():
        cache["k"] = 1
        await asyncio.sleep(600)
async def main():
    tasks = [asyncio.create_task(it) for it in [*(fetch(n % 5) for n in range(20)), hold(), hold()]]
    await asyncio.sleep(0.05)
asyncio.run(main())
print(cache.incr("k"), len(cache))
"""
    assert run(program) == "1 1"
