"""Real servers, each of which takes 200 requests at once for one slow, memoized function."""

import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import ringcache

FLASK = """
import time, flask, ringcache
cache, app = ringcache.Cache("app.cache", capacity="1M"), flask.Flask(__name__)

@cache.memoize
def page(name):
    time.sleep(0.5)
    return name, cache.incr("runs")

@app.get("/")
def home():
    with cache.transact():
        served = cache.get("requests", 0)
        time.sleep(0.001)
        cache["requests"] = served + 1
    return "%s %d" % page("home")
"""

ASGI = """
import asyncio, ringcache
cache = ringcache.Cache("app.cache", capacity="1M")

@cache.memoize
async def page(name):
    await asyncio.sleep(0.5)
    return name, cache.incr("runs")

async def app(scope, receive, send):
    cache.incr("requests")
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": ("%s %d" % await page("home")).encode()})
"""

GUNICORN = "gunicorn app:app --workers 3 --bind fd://{} "
SERVERS = {
    "sync": (FLASK, GUNICORN),
    "threads": (FLASK, GUNICORN + "--threads 20"),
    "gevent": (FLASK, GUNICORN + "--worker-class gevent"),
    "asyncio": (ASGI, "uvicorn app:app --workers 2 --lifespan off --fd {}"),
}


@pytest.mark.parametrize("kind", SERVERS)
def test_every_request_is_served_and_the_function_runs_once(tmp_path, monkeypatch, kind):
    monkeypatch.setenv("HOME", str(tmp_path))
    application, command = SERVERS[kind]
    (tmp_path / "app.py").write_text(application)
    with socket.create_server(("127.0.0.1", 0), backlog=256) as ear:
        clients = [socket.create_connection(ear.getsockname(), timeout=60) for _ in range(200)]
        for client in clients:
            client.sendall(b"GET / HTTP/1.0\r\n\r\n")
        command = [sys.executable, "-m", *command.format(ear.fileno()).split()]
        with subprocess.Popen(command, cwd=tmp_path, pass_fds=[ear.fileno()]) as server:
            try:
                with ThreadPoolExecutor(len(clients)) as readers:
                    replies = list(readers.map(read_and_close, clients))
            finally:
                server.terminate()
    assert sum(b" 200 OK" in reply and b"home 1" in reply for reply in replies) == 200
    cache = ringcache.Cache(tmp_path / "app.cache")
    assert (cache["requests"], cache["runs"]) == (200, 1)


def read_and_close(client):
    with client, client.makefile("rb") as reply:
        return reply.read()
