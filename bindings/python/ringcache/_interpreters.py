"""The native part keeps Python objects for the whole process, so it serves one interpreter."""

ONLY_ONE = (
    "ringcache can be imported by only one interpreter of a process, which must not be isolated; "
    "give each application a process of its own, as mod_wsgi does with `WSGIDaemonProcess` and "
    "`WSGIApplicationGroup %{GLOBAL}`"
)

try:
    from . import _native  # noqa: F401
except ImportError as error:
    if "interpreter" not in str(error):
        raise
    raise ImportError(ONLY_ONE) from error
