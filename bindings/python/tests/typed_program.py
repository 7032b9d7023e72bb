"""A user's program, which mypy must pass. Each ignored error is one that it must find."""

import io
import json
import pickle
from collections.abc import MutableMapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from typing_extensions import assert_type

import ringcache


class Pages(ringcache.Cache):
    def __init__(self, name: str) -> None:
        super().__init__(Path(name), capacity="256M", max_capacity=1e9, codec=pickle)


cache = Pages("pages")
mapping: MutableMapping[str | bytes, object] = cache


@cache.register
@dataclass
class Shop:
    name: str

    @cache.memoize
    def price(self, item: int) -> float:
        return item / 2

    @classmethod
    @cache.memoize
    def named(cls, name: str) -> str:
        return name

    @staticmethod
    @cache.memoize
    def tax(item: int) -> int:
        return item


@cache.memoize(expire=timedelta(hours=1), stale=60, ignore=["url"], cache_if=bool)
async def fetch(url: str) -> Shop:
    async with cache.transact() as same:
        assert_type(same, Pages)
    return Shop(url)


class Table:
    def fetch(self, key: bytes) -> bytes | None:
        return key


async def main() -> None:
    assert_type(await fetch("a"), Shop)
    await fetch(1)  # type: ignore[arg-type]
    assert_type(Shop("a").price(1), float)
    assert_type((Shop.named("a"), Shop("a").tax(1), Shop.tax(1)), tuple[str, int, int])
    fetch.cache_clear()
    assert_type((await fetch.cache_refresh("a"), fetch.cache_info().hits), tuple[Shop, int])
    del cache[fetch.cache_key("a")]
    with cache.transact() as same:
        same[1, "a"] = same.incr(7, expire=1)
    cache.set_many({"a": 1})
    cache.update(b=2)
    assert_type(cache.get_many([1, 2]).keys().__iter__().__next__(), int)
    assert_type(cache.stats()["hits"], int)
    cache.set_from("k", io.BytesIO())
    assert_type(cache.reader("k").read(), bytes)
    with ringcache.Backed(cache, Table(), "read-through", codec=json) as backed:
        backed["k"] = backed.get("k")
    ringcache.Cache("a", capacty=1)  # type: ignore[call-arg]
    ringcache.Cache("a", policy="lur")  # type: ignore[arg-type]
    ringcache.Cache("a", residence="ram")  # type: ignore[arg-type]
    ringcache.Shards("a", 2, capacty=1)  # type: ignore[call-arg]
    cache.set_policy("lur")  # type: ignore[arg-type]
