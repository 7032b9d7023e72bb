"""The least of a Django site that the tests of a cache backend need."""

SECRET_KEY = "for tests"
INSTALLED_APPS = [__package__]
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}}
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
