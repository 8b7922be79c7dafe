"""OpenAI's own client, and a small server with the API's documented errors."""

import json
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import peers

# By the model that is asked for: the status, and the error's type, param and code.
ERRORS = {
    "missing": (404, "invalid_request_error", "model", "model_not_found"),
    "costly": (429, "insufficient_quota", None, "insufficient_quota"),
    "broken": (500, "server_error", None, None),
}


class Api(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        model = json.loads(self.rfile.read(int(self.headers["Content-Length"])))["model"]
        if model in ERRORS:
            status, kind, param, code = ERRORS[model]
            error = {"message": f"No {model}", "type": kind, "param": param, "code": code}
            self.answer(status, "application/json", json.dumps({"error": error}))
            return

        chunks = [{"choices": [{"index": 0, "delta": {"content": word}}]} for word in ["He", "llo"]]
        events = [f"data: {data}\n\n" for data in [*map(json.dumps, chunks), "[DONE]"]]
        self.answer(200, "text/event-stream", "".join(events))

    def answer(self, status: int, content_type: str, body: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", content_type)
        self.end_headers()
        self.wfile.write(body.encode())


def serve(port: int) -> None:
    ThreadingHTTPServer(("127.0.0.1", port), Api).serve_forever()


def call(url: str) -> object:
    import openai

    client = openai.OpenAI(base_url=f"{url}/v1", api_key="test", max_retries=0, timeout=60)

    def chat(model: str) -> object:
        try:
            stream = client.chat.completions.create(
                model=model, messages=[{"role": "user", "content": "Hi"}], stream=True
            )
            return "".join(chunk.choices[0].delta.content or "" for chunk in stream)
        except openai.APIStatusError as error:
            return [type(error).__name__, error.type, error.param, error.code, error.message]

    return {model: chat(model) for model in ["good", *ERRORS]}


peers.main(serve, call)
