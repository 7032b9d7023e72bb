"""diskcache's settings, and what each means for the file."""

from __future__ import annotations

import contextlib
import os
from typing import Any

from ringcache import _arguments
from ringcache._locking import locked
from ringcache._records import Records
from ringcache._warning import warn
from ringcache.diskcache import _ledger
from ringcache.diskcache._constants import DEFAULT_SETTINGS, METADATA, POLICIES

# These decide the file's policy and limit.
SHAPING = ("size_limit", "eviction_policy", "cull_limit")
# These belong to an object and are never stored, so that no writer of the file can change them.
OWN_OPTIONS = ("allow_pickle", "trust_file", "types", "allow_network_file_system")

_LEAST_CAPACITY, _MOST_CAPACITY = 4096, 1 << 40
_FULLY_SYNCHRONOUS = ("2", "3", "full", "extra")


def check(settings: dict[str, Any]) -> None:
    for name in settings:
        is_known = name in DEFAULT_SETTINGS or name in METADATA
        if not is_known and not name.startswith(("disk_", "sqlite_")):
            warn(f"the setting `{name}` is unknown, and does nothing", UserWarning)
    shape({**DEFAULT_SETTINGS, **settings})


def shape(settings: dict[str, Any]) -> dict[str, Any]:
    """The `policy` and `max_capacity` that the file must have."""
    if (policy := POLICIES.get(settings["eviction_policy"])) is None:
        known = ", ".join(POLICIES)
        raise ValueError(f"unknown eviction_policy {settings['eviction_policy']!r}; use {known}")
    # With a `cull_limit` of zero, only a call of `cull` evicts.
    if policy == "none" or settings["cull_limit"] == 0:
        return {"policy": "none", "max_capacity": _MOST_CAPACITY}
    return {"policy": policy, "max_capacity": max(size_limit(settings), _LEAST_CAPACITY)}


def size_limit(settings: dict[str, Any]) -> int:
    limit = settings["size_limit"]
    is_endless = isinstance(limit, int | float) and limit >= _MOST_CAPACITY
    return (
        _MOST_CAPACITY if is_endless else min(_arguments.size(limit, "size_limit"), _MOST_CAPACITY)
    )


def syncs_each_write(settings: dict[str, Any]) -> bool:
    return str(settings["sqlite_synchronous"]).lower() in _FULLY_SYNCHRONOUS


def load(records: Records) -> dict[str, Any]:
    """The settings that the file has. Its shape counts for more than a ledger that disagrees."""
    actual, stored = _actual_shape(records), _ledger.read(records).get("settings", {})
    if any(it.startswith("disk_") for it in stored) and not _ledger.is_trusted(records):
        # These become a Disk's arguments, which may say what it is to unpickle.
        stored = {k: v for k, v in stored.items() if not k.startswith("disk_")}
    settings = {**DEFAULT_SETTINGS, **stored}
    if shape(settings) != actual:
        names = (name for name, policy in POLICIES.items() if policy == actual["policy"])
        settings["eviction_policy"] = next(names, "least-recently-used")
        settings["cull_limit"] = DEFAULT_SETTINGS["cull_limit"]
        if actual["policy"] != "none":
            settings["size_limit"] = actual["max_capacity"]
    return settings


def save(records: Records, changes: dict[str, Any]) -> dict[str, Any]:
    """Changes the file's settings, and returns them all."""
    settings = {**load(records), **changes}
    if shape(settings) == _actual_shape(records) and _to_store(settings) == _stored(records):
        return settings
    cache = records.cache()
    if reshapes := shape(settings) != _actual_shape(records):
        # This refuses a caller in a transaction, for which the lock's holder might be waiting.
        cache.sync()
    with locked(os.path.dirname(cache.path)) if reshapes else contextlib.nullcontext():
        settings = {**load(records), **changes}
        new = shape(settings)
        old = _actual_shape(records) if reshapes else new
        # In this order, so that nothing is evicted on the way to a policy that would keep it.
        if new["policy"] not in ("none", old["policy"]):
            cache.set_policy(new["policy"])
        if new["max_capacity"] != old["max_capacity"]:
            cache.set_max_capacity(new["max_capacity"])
        if new["policy"] == "none" != old["policy"]:
            cache.set_policy("none")
        records.options.update(new)
        with cache.transact():
            before = load(records)
            kept = {it: settings[it] for it in SHAPING} if reshapes else {}
            settings = {**before, **kept, **changes}
            if bool(settings["statistics"]) != bool(before["statistics"]):
                set_counts(records, counts(records), is_counting=bool(settings["statistics"]))
            names = {*changes, *SHAPING}
            _ledger.update(records, "settings", _to_store({it: settings[it] for it in names}))
    return settings


def _actual_shape(records: Records) -> dict[str, Any]:
    stats = records.cache().stats()
    return {"policy": stats["policy"], "max_capacity": stats["max_capacity"]}


def _to_store(settings: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in settings.items() if isinstance(v, str | int | float | None)}


def _stored(records: Records) -> dict[str, Any]:
    return {**DEFAULT_SETTINGS, **_ledger.read(records).get("settings", {})}


def counts(records: Records) -> dict[str, int]:
    """The file always counts. The ledger says which part of that was with statistics enabled."""
    section, now = _ledger.read(records).get("counts", {}), _file_counts(records)
    since = section.get("since") or now
    return {name: section.get(name, 0) + max(now[name] - since[name], 0) for name in now}


def set_counts(records: Records, counts: dict[str, int], is_counting: bool) -> None:
    since = _file_counts(records) if is_counting else None
    _ledger.update(records, "counts", {**counts, "since": since})


def _file_counts(records: Records) -> dict[str, int]:
    stats = records.cache().stats()
    return {"hits": stats["hits"], "misses": stats["misses"]}
