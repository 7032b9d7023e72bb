"""The fixtures that cashews' source package lacks, for its diskcache backend."""

from unittest.mock import Mock

import pytest
from cashews import Cache
from cashews.backends.diskcache import DiskCache


@pytest.fixture
async def backend(tmp_path):
    backend = DiskCache(directory=str(tmp_path), shards=1)
    await backend.init()
    yield backend
    await backend.close()


@pytest.fixture
def target(backend):
    return Mock(wraps=backend, is_full_disable=False)


@pytest.fixture
def cache(target):
    cache = Cache()
    cache._add_backend(target)
    return cache
