"""A backend for Flask-Caching.

app.config.update(CACHE_TYPE="ringcache.flask.backend", CACHE_ARGS=["site.cache"])
"""

from typing import Any

from .cachelib import RingCache

__all__ = ["backend"]


def backend(
    app: object, config: object, args: list[Any] | str, options: dict[str, Any]
) -> RingCache:
    """Make the cache from `CACHE_ARGS` and `CACHE_OPTIONS`.

    Before its release 2.5, Flask-Caching cannot be given a cachelib class itself.
    """
    return RingCache(*([args] if isinstance(args, str) else args), **options)
