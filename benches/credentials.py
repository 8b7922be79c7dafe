"""Throwaway keys, certificates and credentials. Each credential is one header line."""

import base64
import contextlib
import ctypes
import ctypes.util
import hashlib
import http.client
import json
import secrets
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

ISSUER = "https://id.example.com"
AUDIENCE = "api"
ORIGIN = "https://api.example.com"
CALLBACK = "/oauth/callback"
CALLERS = 1000

FIELD = 2**256 - 2**32 - 977
ORDER = 0xFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFFEBAAEDCE6AF48A03BBFD25E8CD0364141
GENERATOR = (
    0x79BE667EF9DCBBAC55A06295CE870B07029BFCDB2DCE28D959F2815B16F81798,
    0x483ADA7726A3C4655DA4FBFC0E1108A8FD17B448A68554199C47D08FFB10D4B8,
)


class Credentials:
    """Keeps keys and signed tokens in a folder, since signing takes longer than measuring."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        if not (folder / "client-bundle.pem").exists():
            self._make_keys()

    def _openssl(self, arguments: str) -> str:
        return subprocess.run(["openssl", *arguments.split()], cwd=self.folder, check=True, capture_output=True, text=True).stdout

    def _make_keys(self) -> None:
        self._openssl("genrsa -out jwt.key 2048")
        self._openssl("rsa -in jwt.key -pubout -out jwt.pem")
        new = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650"
        self._openssl(f"{new} -subj /CN=bench-ca -keyout ca.key -out ca.pem")
        leaf = f"{new} -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE -addext subjectAltName=IP:127.0.0.1"
        for name in ("server", "client"):
            self._openssl(f"{leaf} -subj /O=acme/CN={name} -addext extendedKeyUsage={name}Auth -keyout {name}.key -out {name}.pem")
            parts = [(self.folder / f"{name}.{kind}").read_text() for kind in ("pem", "key")]
            (self.folder / f"{name}-bundle.pem").write_text("".join(parts))

    def jwks(self) -> str:
        modulus = bytes.fromhex(self._openssl("rsa -in jwt.key -noout -modulus").split("=")[1].strip())
        return json.dumps({"keys": [{"kty": "RSA", "alg": "RS256", "n": base64url(modulus), "e": "AQAB"}]})

    def jwts(self, count: int) -> list[str]:
        """Distinct RS256 tokens, which go round the callers."""
        path = self.folder / "tokens.txt"
        tokens = path.read_text().split() if path.exists() else []
        if len(tokens) < count:
            sign = rs256_signer((self.folder / "jwt.key").read_bytes())
            tokens += [signed_jwt(claims_of(index), sign) for index in range(len(tokens), count)]
            path.write_text("\n".join(tokens))
        return [f"Authorization: Bearer {token}" for token in tokens[:count]]


def claims_of(index: int) -> dict[str, object]:
    return {"iss": ISSUER, "aud": AUDIENCE, "sub": f"user-{index % CALLERS}", "tenant_id": "acme", "jti": str(index), "exp": 4102444800}


def signed_jwt(claims: dict[str, object], sign: Callable[[bytes], bytes]) -> str:
    signed = ".".join(base64url(compact(part)) for part in ({"alg": "RS256", "typ": "JWT"}, claims))
    return f"{signed}.{base64url(sign(signed.encode()))}"


def opaque_token(index: int) -> str:
    return base64url(hashlib.sha256(f"caller {index}".encode()).digest())


def login_cookie(port: int, index: int) -> str:
    """Signs a caller in at the gateway on `port`, with the code that provider.py expects."""

    def load(target: str, cookie: str) -> tuple[str, str]:
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as client:
            client.request("GET", target, headers={"Accept": "text/html", "Cookie": cookie})
            response = client.getresponse()
        if response.status not in (302, 303):
            raise OSError(f"a login was answered with {response.status}")
        pairs = [line.split(";")[0] for line in response.headers.get_all("Set-Cookie", [])]
        return response.headers["Location"], "; ".join(pair for pair in pairs if not pair.endswith("="))

    location, cookie = load("/r0/items", "")
    query = dict(parse_qsl(urlsplit(location).query))
    _, session = load(f"{CALLBACK}?code={index}.{query['nonce']}&state={query['state']}", cookie)
    return f"Cookie: {session}"


def rs256_signer(pem: bytes) -> Callable[[bytes], bytes]:
    """Signs through OpenSSL's library; a process per token would take minutes."""
    crypto = ctypes.CDLL(ctypes.util.find_library("crypto"))
    crypto.BIO_new_mem_buf.restype = crypto.PEM_read_bio_RSAPrivateKey.restype = ctypes.c_void_p
    source = ctypes.c_void_p(crypto.BIO_new_mem_buf(pem, len(pem)))
    key = ctypes.c_void_p(crypto.PEM_read_bio_RSAPrivateKey(source, None, None, None))
    sha256 = crypto.OBJ_sn2nid(b"SHA256")

    def sign(message: bytes) -> bytes:
        signature = ctypes.create_string_buffer(256)
        if crypto.RSA_sign(sha256, hashlib.sha256(message).digest(), 32, signature, ctypes.byref(ctypes.c_uint()), key) != 1:
            raise RuntimeError("OpenSSL could not sign a token")
        return signature.raw

    return sign


def api_keys(count: int, path: Path) -> list[str]:
    """Writes the key file, and returns the keys."""
    keys = [secrets.token_hex(24) for _ in range(count)]
    entry = '[[key]]\nid = "user-{}"\nhash = "sha256:{}"\ntenant = "acme"\n'
    path.write_text("".join(entry.format(index, hashlib.sha256(key.encode()).hexdigest()) for index, key in enumerate(keys)))
    return [f"X-API-Key: {key}" for key in keys]


def nip98_events(paths: list[str]) -> list[str]:
    """One signed GET for each path. Keys and nonces count upwards: quick, and fit only for a benchmark."""
    points = counted_points()
    signers = [next(points) for _ in range(CALLERS)]
    tag = hashlib.sha256(b"BIP0340/challenge").digest() * 2
    events = []
    for index, (path, (nonce, commitment)) in enumerate(zip(paths, points)):
        secret, public = signers[index % CALLERS]
        now, tags = int(time.time()), [["u", ORIGIN + path], ["method", "GET"], ["nonce", str(index)]]
        digest = hashlib.sha256(compact([0, public.hex(), now, 27235, tags, ""])).digest()
        challenge = int.from_bytes(hashlib.sha256(tag + commitment + public + digest).digest(), "big")
        signature = commitment + ((nonce + challenge * secret) % ORDER).to_bytes(32, "big")
        event = {"id": digest.hex(), "pubkey": public.hex(), "created_at": now, "kind": 27235, "tags": tags, "content": "", "sig": signature.hex()}
        events.append(f"Authorization: Nostr {base64.b64encode(compact(event)).decode()}")
    return events


def counted_points() -> Iterator[tuple[int, bytes]]:
    """Yields 2G, 3G, ... on secp256k1 as BIP 340 has them: the scalar that gives an even y, and x."""
    (x, y), (gx, gy), scalar = GENERATOR, GENERATOR, 1
    while True:
        slope = (3 * x * x * pow(2 * y, -1, FIELD) if scalar == 1 else (y - gy) * pow(x - gx, -1, FIELD)) % FIELD
        x = (slope * slope - x - gx) % FIELD
        y = (slope * (gx - x) - gy) % FIELD
        scalar += 1
        yield (ORDER - scalar if y % 2 else scalar), x.to_bytes(32, "big")


def forged(line: str, part: str = "signature") -> str:
    """The same credential, still well formed, with one character of its signature or secret, or of an event's id, changed."""
    start, _, value = line.rpartition(" ")
    nostr = start.endswith("Nostr")
    value = base64.b64decode(value).decode() if nostr else value
    at = 10 if part == "id" else len(value) - 10
    value = value[:at] + ("1" if value[at] == "0" else "0") + value[at + 1 :]
    return f"{start} {base64.b64encode(value.encode()).decode() if nostr else value}"


def compact(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
