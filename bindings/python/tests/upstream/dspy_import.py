"""dspy fills its cache through diskcache, and must then find all of it through the drop-in.

Run it with `fill` and then with `ask`, in one directory. The model is a server on loopback.
"""

import http.server
import json
import os
import sys
import threading

if sys.argv[1] == "ask":
    import ringcache.diskcache

    ringcache.diskcache.install()

os.umask(0o022)
os.environ.update(DSPY_CACHEDIR="default", LITELLM_LOCAL_MODEL_COST_MAP="True")

import dspy  # noqa: E402

requests = []


def answer(prompt):
    """Every third is long enough for diskcache to give it a file."""
    return prompt * (20_000 if int(prompt) % 3 == 0 else 2)


class Model(http.server.BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_POST(self):
        requests.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
        message = {"role": "assistant", "content": answer(requests[-1]["messages"][-1]["content"])}
        choice = {"index": 0, "message": message, "finish_reason": "stop"}
        usage = {"prompt_tokens": 1, "completion_tokens": 1, "total_tokens": 2}
        reply = {"id": "1", "object": "chat.completion", "created": 1, "model": "mock"}
        body = json.dumps({**reply, "choices": [choice], "usage": usage}).encode()
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *details):
        pass


# The address may be part of a key, so both runs have the same.
port = 0 if sys.argv[1] == "fill" else int(os.readlink("port"))
server = http.server.ThreadingHTTPServer(("127.0.0.1", port), Model)
threading.Thread(target=server.serve_forever, daemon=True).start()
if port == 0:
    os.symlink(str(server.server_port), "port")
address = f"http://127.0.0.1:{server.server_port}"
model = dspy.LM("openai/mock", model_type="chat", api_base=address, api_key="none")

for is_restricted in (False, True):
    dspy.configure_cache(
        enable_memory_cache=False,
        disk_cache_dir=f"restricted-{is_restricted}",
        restrict_pickle=is_restricted,
    )
    requests.clear()
    assert all(model(f"{n:03}") == [answer(f"{n:03}")] for n in range(200))
    print(f"{type(dspy.cache.disk_cache).__module__}: {len(requests)} of 200 reached the model")
    assert len(requests) == (200 if sys.argv[1] == "fill" else 0)
