"""Django's tests of every cache backend, on RingCache."""

import tempfile

from cache import tests
from django import test


class RingCacheTests(tests.BaseCacheTests, test.TestCase):
    # These count the entries that Django's own backends cull at once.
    test_cull = test_zero_cull = test_cull_delete_when_store_empty = None

    def setUp(self):
        directory = tempfile.TemporaryDirectory()
        self.addCleanup(directory.cleanup)
        backend = {"BACKEND": "ringcache.django.RingCache", "LOCATION": f"{directory.name}/cache"}
        settings = test.override_settings(CACHES=tests.caches_setting_for_tests(**backend))
        settings.enable()
        self.addCleanup(settings.disable)
