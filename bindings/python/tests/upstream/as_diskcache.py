"""A pytest plugin that puts ringcache in diskcache's place."""

import ringcache.diskcache

ringcache.diskcache.install()
