"""cachelib's tests of every backend, on RingCache."""

import functools

import pytest
from clear import ClearTests
from common import CommonTests
from has import HasTests

from ringcache.cachelib import RingCache


class TestRingCache(CommonTests, HasTests, ClearTests):
    @pytest.fixture(autouse=True)
    def _factory(self, tmp_path):
        self.cache_factory = functools.partial(RingCache, tmp_path / "cache")
