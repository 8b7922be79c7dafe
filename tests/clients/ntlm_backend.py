"""A backend that signs in each connection with NTLM, as IIS does: ntlm_backend.py PORT

NTLM_USER_FILE names its users, one DOMAIN:NAME:PASSWORD to a line.
"""

import base64
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import spnego
from spnego.exceptions import SpnegoError


class Connection(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    context = None
    user = None

    def do_GET(self):
        scheme, _, token = self.headers.get("Authorization", "").partition(" ")
        challenge = self.step(base64.b64decode(token)) if scheme == "NTLM" else b""

        body = (self.user or "").encode()
        self.send_response(200 if self.user else 401)
        if not self.user:
            offer = "NTLM " + base64.b64encode(challenge).decode()
            self.send_header("WWW-Authenticate", offer.strip())
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def step(self, token):
        """Takes the client's next message, and returns the one to answer with."""
        self.user = None
        self.context = self.context or spnego.server(protocol="ntlm")
        try:
            answer = self.context.step(token)
        except (SpnegoError, ValueError):
            self.context = None
            return b""

        if self.context.complete:
            self.user = self.context.client_principal
            self.context = None
        return answer or b""

    def log_message(self, *_):
        pass


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Connection).serve_forever()
