"""examples/openai_race.py, with the real client against a server that limits and refuses."""

import collections
import http.server
import json
import os
import random
import runpy
import subprocess
import sys
import threading

import pytest

from tests.helpers.paths import ROOT

EXAMPLES = ROOT / "examples"
DATA = runpy.run_path(str(EXAMPLES / "reviews.py"))
REVIEWS = DATA["reviews"](150)
PAIRS = {
    prompt.format(review): (name, review, is_positive)
    for name, prompt in DATA["PROMPTS"].items()
    for review, is_positive in REVIEWS
}
REFUSED = REVIEWS[0][0]


class Handler(http.server.BaseHTTPRequestHandler):
    """The prompt "careful" is right on 95% of the reviews, and the others on 60%."""

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        text = request["messages"][-1]["content"]
        name, review, is_positive = PAIRS[text]
        if review == REFUSED:
            return self.reply(400, {"error": {"message": "It is against the policy."}}, text)
        if self.server.coin.random() < 0.2:
            return self.reply(429, {"error": {"message": "Slow down."}}, text)
        is_right = random.Random(text).random() < (0.95 if name == "careful" else 0.6)
        content = "Positive." if is_right == is_positive else "Negative."
        self.reply(200, {"choices": [{"message": {"role": "assistant", "content": content}}]}, text)

    def reply(self, status, body, text):
        self.server.replies[status].append(text)
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("retry-after-ms", "1")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


class Server(http.server.ThreadingHTTPServer):
    request_queue_size = 64


@pytest.mark.slow
def test_it_names_the_best_prompt_and_pays_for_no_answer_twice(tmp_path):
    pytest.importorskip("openai")

    def run():
        address = f"http://127.0.0.1:{server.server_port}/v1"
        command = [sys.executable, EXAMPLES / "openai_race.py", address, "any", "--count", "150"]
        variables = os.environ | {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
        variables["OPENAI_API_KEY"] = "none"
        return subprocess.check_output(command, cwd=tmp_path, env=variables, text=True, timeout=120)

    with Server(("127.0.0.1", 0), Handler) as server:
        server.coin = random.Random(0)
        server.replies = collections.defaultdict(list)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            first = run()
            answered = list(server.replies[200])
            second = run()
        finally:
            server.shutdown()
    assert "'careful' is the best of 12" in first and "failed." in first and second == first
    assert server.replies[429] and server.replies[400]
    assert server.replies[200] == answered
    assert len(set(answered)) == len(answered)
    # The bill depends on the order in which the eight workers' answers come, which no seed fixes.
    # It is mostly a quarter of the pairs, and over a half in about one run in a hundred.
    assert len(answered) < len(PAIRS)
