"""A pickle is loaded only from a file that nobody else could have written."""

import io
import os
import pickle
import re
import types

import pytest

from ringcache import UntrustedPickleError, diskcache
from ringcache.cachelib import RingCache as Cachelib
from ringcache.django import RingCache as Django

OBJECT = types.SimpleNamespace(a=1)
LAYERS = {
    "diskcache": lambda directory, **options: diskcache.Cache(directory, **options),
    "fanout": lambda directory, **options: diskcache.FanoutCache(directory, **options),
    "django": lambda directory, **options: Django(directory / "cache.ring", {"OPTIONS": options}),
    "cachelib": lambda directory, **options: Cachelib(directory / "cache.ring", **options),
}
EXPOSURES = {
    "group": lambda path: path.chmod(0o660),
    "others": lambda path: path.chmod(0o602),
    "owner": lambda path: os.chown(path, 65534, -1) if os.geteuid() == 0 else pytest.skip("root"),
}


def assert_refused(cache, cause, caplog):
    """A site's backend logs the refusal, and misses."""
    if isinstance(cache, Django | Cachelib):
        assert cache.get("object") is None and re.search(cause, caplog.text)
    else:
        with pytest.raises(UntrustedPickleError, match=cause):
            cache.get("object")


@pytest.mark.parametrize("exposure", EXPOSURES)
@pytest.mark.parametrize("layer", LAYERS)
def test_pickle_in_an_exposed_file_needs_trust_and_other_values_do_not(
    tmp_path, layer, exposure, caplog
):
    cache = LAYERS[layer](tmp_path)
    cache.set("object", OBJECT), cache.set("plain", {(1, b""): {2}})
    assert cache.get("object") == OBJECT
    EXPOSURES[exposure](next(tmp_path.iterdir()))
    assert_refused(cache, r"user.*`trust_file=True`", caplog)
    assert cache.get("plain") == {(1, b""): {2}}
    assert LAYERS[layer](tmp_path, trust_file=True).get("object") == OBJECT


@pytest.mark.parametrize("layer", LAYERS)
def test_pickle_can_be_turned_off(tmp_path, layer, caplog):
    LAYERS[layer](tmp_path).set("object", OBJECT)
    cache = LAYERS[layer](tmp_path, allow_pickle=False, trust_file=True)
    assert_refused(cache, "`allow_pickle`", caplog)
    with pytest.raises(TypeError, match="`allow_pickle`"):
        cache.set("other", OBJECT)
    cache.set("typed", (1, int))


def test_every_way_to_a_pickle_is_checked_and_loses_nothing(tmp_path):
    cache = diskcache.Cache(tmp_path)
    cache[types.SimpleNamespace], cache["object"] = 1, OBJECT
    cache.push(OBJECT)
    (tmp_path / "cache.ring").chmod(0o666)

    def staged():
        with cache.transact():
            return cache.touch("object") and cache["object"]

    calls = [lambda: list(cache), lambda: list(cache.iterkeys()), cache.peekitem, cache.pull]
    calls += [lambda: cache.pop("object"), lambda: cache.incr("object"), staged]
    for call in calls:
        with pytest.raises(UntrustedPickleError):
            call()
    assert len(cache) == 3


def test_options_hold_for_copies_and_for_what_a_fanout_cache_makes(tmp_path):
    fanout = diskcache.FanoutCache(tmp_path, allow_pickle=False)
    for mapping in (fanout, fanout.cache("a"), fanout.index("b")):
        with pytest.raises(TypeError, match="`allow_pickle`"):
            pickle.loads(pickle.dumps(mapping))["k"] = OBJECT


class Refusing(pickle.Unpickler):
    def find_class(self, module, name):
        raise pickle.UnpicklingError(f"{name} is not allowed")


class RestrictedDisk(diskcache.Disk):
    def fetch(self, mode, filename, value, read):
        if mode == diskcache.core.MODE_PICKLE:
            return Refusing(io.BytesIO(value)).load()
        return super().fetch(mode, filename, value, read)


def test_disk_that_restricts_unpickling_sees_every_pickle(tmp_path):
    diskcache.Cache(tmp_path).set("large", [OBJECT, bytes(100_000)])
    cache = diskcache.Cache(tmp_path, disk=RestrictedDisk)
    cache["small"], cache["plain"] = OBJECT, (1, [2])
    for key in ("small", "large"):
        with pytest.raises(pickle.UnpicklingError, match="not allowed"):
            cache[key]
    assert cache["plain"] == (1, [2])


def test_a_disks_file_is_taken_as_a_pickle_only_if_others_cannot_write_it(tmp_path):
    class Loose(diskcache.Disk):
        def store(self, value, read, key=diskcache.UNKNOWN):
            name, path = self.filename(key, value)
            size = self._write(path, [pickle.dumps(value)], "xb")
            assert os.stat(path).st_mode & 0o777 == 0o600
            if key == "loose":
                os.chmod(path, 0o664)
            return size, diskcache.core.MODE_PICKLE, name, None

    cache = diskcache.Cache(tmp_path, disk=Loose)
    cache["tight"] = range(3)
    assert cache["tight"] == range(3)
    with pytest.raises(UntrustedPickleError):
        cache["loose"] = range(3)
