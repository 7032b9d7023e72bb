"""A pytest plugin that puts ringcache in diskcache's place."""

from pathlib import Path

import ringcache.diskcache

ringcache.diskcache.install()


def pytest_collection_modifyitems(config, items):
    left_out = Path(__file__).with_name("diskcache-internals.txt").read_text().splitlines()
    items[:] = [item for item in items if item.nodeid.removeprefix("tests/") not in left_out]
