"""A pytest plugin that sets up the site that `DJANGO_SETTINGS_MODULE` names."""

import os
import sys

import django
from django.db import connection
from django.test.utils import setup_test_environment


def pytest_configure():
    sys.path.insert(0, os.getcwd())
    django.setup()
    setup_test_environment()
    connection.creation.create_test_db(verbosity=0)
