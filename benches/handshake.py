"""The one key exchange and cipher that the load generators offer, so that every proxy does the same cryptography.

Left to choose, a proxy may follow its machine's OpenSSL settings to a curve that costs several times as much.
"""

import socket
import subprocess
from typing import BinaryIO

from configs import write
from rig import Command, Failure, Proxy

GROUP, CIPHER = "X25519", "TLS_AES_128_GCM_SHA256"
# Their numbers, and that of the extension which names the group (RFC 8446 §4.2.7, §B.4 and §4.2).
GROUP_ID, CIPHER_ID, KEY_SHARE = 0x001D, 0x1301, 51
X25519_KEY_BYTES = 32

H2LOAD_OPTIONS = [f"--groups={GROUP}", f"--tls13-ciphers={CIPHER}"]
H2LOAD_REPORT = f"TLS Protocol: TLSv1.3\nCipher: {CIPHER}\nServer Temp Key: {GROUP} "

WRK_SETTINGS = f"""
openssl_conf = library
[library]
ssl_conf = contexts
[contexts]
system_default = tls
[tls]
MinProtocol = TLSv1.3
Groups = {GROUP}
Ciphersuites = {CIPHER}
"""


def wrk_command(proxy: Proxy) -> Command:
    """wrk has no options for TLS, so it gets an OpenSSL config of its own."""
    return ["env", f"OPENSSL_CONF={write(proxy.folder / 'wrk.cnf', WRK_SETTINGS)}", "wrk"]


def prove(proxy: Proxy) -> None:
    """wrk does not say what it negotiated. So its hello is passed to the proxy, and the answer is read."""
    with socket.create_connection(("127.0.0.1", proxy.port), 30) as server, server.makefile("rb") as received:
        server.sendall(hello_of_wrk(proxy))
        cipher, extensions = parse_server_hello(read_record(received))

    # A request to try again names a group, and has no key.
    share = extensions.get(KEY_SHARE, b"")
    group, key = int.from_bytes(share[:2]), share[4:]
    if (cipher, group, len(key)) != (CIPHER_ID, GROUP_ID, X25519_KEY_BYTES):
        raise Failure(f"{proxy.entry.label} did not agree at once on {GROUP} and {CIPHER}: it named group {group:#06x} and cipher {cipher:#06x}")


def hello_of_wrk(proxy: Proxy) -> bytes:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        command = [*wrk_command(proxy), "-t1", "-c1", "-d30", f"https://127.0.0.1:{listener.getsockname()[1]}"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as wrk:
            try:
                # Its first connection only tries the address.
                listener.accept()[0].close()
                with listener.accept()[0] as client, client.makefile("rb") as received:
                    return read_record(received)
            finally:
                wrk.kill()


def read_record(stream: BinaryIO) -> bytes:
    head = stream.read(5)
    return head + stream.read(int.from_bytes(head[3:]))


def parse_server_hello(record: bytes) -> tuple[int, dict[int, bytes]]:
    """The cipher, and the extensions by type (RFC 8446 §4.1.3). An alert has neither."""
    # Past the heads of the record and the message, the version and the random bytes.
    rest = record[5 + 4 + 2 + 32 :]
    rest = rest[1 + int.from_bytes(rest[:1]) :]
    cipher, rest = int.from_bytes(rest[:2]), rest[5:]

    extensions = {}
    while rest:
        end = 4 + int.from_bytes(rest[2:4])
        extensions[int.from_bytes(rest[:2])], rest = rest[4:end], rest[end:]
    return cipher, extensions
