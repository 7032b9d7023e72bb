"""The drop-in's queues: many of them, and items that cannot be read."""

import collections
import random
import sys

import pytest
from conftest import EFFORT, SEED

import ringcache
from ringcache import diskcache


def test_many_queues_agree_with_a_model_whatever_of_their_ends_is_evicted(tmp_path):
    source, cache = random.Random(SEED), diskcache.Cache(tmp_path)
    file, model = ringcache.Cache(tmp_path / "cache.ring"), collections.defaultdict(list)
    for step in range(4000 * EFFORT):
        prefix, is_front = source.choice([None, "", *map(str, range(300))]), source.random() < 0.5
        side, items = "front" if is_front else "back", model[prefix]
        if source.random() < 0.6:
            cache.push(step, prefix, side)
            items.insert(0 if is_front else len(items), step)
        else:
            expected = items.pop(0 if is_front else -1) if items else None
            assert cache.pull(prefix, side=side)[1] == expected
        if source.random() < 0.01:
            file.delete(source.choice([key for key in file if key[0] == "m"] or ["m"]))
            assert len(cache) == sum(map(len, model.values()))


def test_a_push_writes_little_however_many_queues_there_are(tmp_path):
    cache, file = diskcache.Cache(tmp_path), ringcache.Cache(tmp_path / "cache.ring")
    with cache.transact():
        for number in range(5000):
            cache.push(number, f"user {number}")
    assert max(len(file[key]) for key in file) < 4096
    assert (len(cache), cache.pull("user 77")[1]) == (5000, 77)


class Job:
    pass


def test_what_cannot_be_unpickled_raises_once(tmp_path, monkeypatch):
    queue = diskcache.Deque([Job(), Job(), 1, 2], tmp_path / "queue", maxlen=4)
    cache = diskcache.Cache(tmp_path)
    cache["k"] = Job()
    monkeypatch.delattr(sys.modules[__name__], "Job")
    queue.append(3)
    for take in (queue.popleft, lambda: cache.pop("k")):
        with pytest.raises(AttributeError):
            take()
    assert (list(queue), len(cache)) == ([1, 2, 3], 0)


def test_an_untrusted_pickle_stays_in_its_queue(tmp_path):
    queue = diskcache.Deque([Job()], tmp_path)
    (tmp_path / "cache.ring").chmod(0o660)
    with pytest.raises(ringcache.UntrustedPickleError):
        queue.popleft()
    (tmp_path / "cache.ring").chmod(0o600)
    assert isinstance(queue.popleft(), Job)


@pytest.mark.parametrize(
    "read",
    [list, lambda it: [it.popleft() for _ in range(len(it))], lambda it: it[0]],
    ids=["iterate", "pop", "index"],
)
@pytest.mark.parametrize("offset", [0, -10, -30], ids=["value", "key", "header"])
def test_a_damaged_item_is_reported_once_and_leaves_len_right(tmp_path, read, offset):
    queue = diskcache.Deque(["damaged", "a", "b"], tmp_path)
    with open(tmp_path / "cache.ring", "r+b") as file:
        content = file.read()
        file.seek(at := content.index(b"damaged") + offset)
        file.write(bytes([content[at] ^ 1]))
    with pytest.raises(ringcache.FormatError, match="damaged"):
        read(queue)
    assert (len(queue), list(queue), queue.popleft()) == (2, ["a", "b"], "a")


def test_pushes_that_fill_a_cache_evict_none_of_its_settings(tmp_path):
    cache = diskcache.Cache(tmp_path, size_limit=1 << 20, cull_limit=7)
    for _ in range(3000):
        cache.push(bytes(1000))
    assert diskcache.Cache(tmp_path).cull_limit == 7


def test_a_repair_that_fails_costs_no_sound_item(tmp_path, monkeypatch, caplog):
    def fail(cache):
        raise OSError("no room")

    queue = diskcache.Deque(["damaged", "a", "b"], tmp_path)
    with open(tmp_path / "cache.ring", "r+b") as file:
        file.seek(file.read().index(b"damaged"))
        file.write(b"D")
    monkeypatch.setattr(ringcache.Cache, "repair", fail)
    with pytest.raises(ringcache.FormatError):
        queue.popleft()
    assert (queue.popleft(), queue.popleft(), "no room" in caplog.text) == ("a", "b", True)


@pytest.mark.parametrize("prefix", [None, "jobs"])
def test_items_that_are_stored_under_their_keys_are_pulled_in_order(tmp_path, prefix):
    cache, copy = diskcache.Cache(tmp_path / "a"), diskcache.Cache(tmp_path / "b")
    keys = [cache.push(letter, prefix) for letter in "abcd"]
    key, value = cache.pull(prefix)
    cache[key] = value
    copy.pull(prefix)
    for key in keys[3], keys[0]:
        copy[key] = cache[key]
    assert [cache.pull(prefix)[1] for _ in range(5)] == [*"abcd", None]
    assert [copy.pull(prefix)[1] for _ in range(3)] == ["a", "d", None]


@pytest.mark.parametrize("read", [list, diskcache.Index.popitem, lambda it: it.setdefault("b", 1)])
def test_a_damaged_value_of_an_index_is_reported_once(tmp_path, read):
    index = diskcache.Index(tmp_path, a="sound", b="damaged")
    with open(tmp_path / "cache.ring", "r+b") as file:
        file.seek(file.read().index(b"damaged"))
        file.write(b"D")
    with pytest.raises(ringcache.FormatError, match="damaged"):
        read(index)
    assert (len(index), index.popitem()) == (1, ("a", "sound"))
