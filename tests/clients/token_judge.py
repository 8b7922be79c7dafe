"""Makes keys, and mints and judges tokens with PyJWT, in the current folder.

`keys` writes the key files. `mint` and `judge` read a JSON list, and print one.
"""

import base64
import datetime
import functools
import json
import sys
from pathlib import Path

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat


def ec_key(curve):
    """A key whose x starts with a zero byte, which an issuer may leave out."""
    while True:
        key = ec.generate_private_key(curve)
        if (
            key.public_key().public_bytes(
                Encoding.X962, PublicFormat.UncompressedPoint
            )[1]
            == 0
        ):
            return key


KINDS = {
    "rsa": ("RS256", lambda: rsa.generate_private_key(65537, 2048)),
    "p256": ("ES256", lambda: ec_key(ec.SECP256R1())),
    "p384": ("ES384", lambda: ec_key(ec.SECP384R1())),
    "p521": ("ES512", lambda: ec_key(ec.SECP521R1())),
    "ed25519": ("EdDSA", ed25519.Ed25519PrivateKey.generate),
}


def certify(key):
    name = x509.Name.from_rfc4514_string("CN=issuer")
    now = datetime.datetime.now(datetime.UTC)
    builder = x509.CertificateBuilder(
        name, name, key.public_key(), 1, now, now + datetime.timedelta(days=1)
    )
    is_edwards = isinstance(key, ed25519.Ed25519PrivateKey)
    return builder.sign(key, None if is_edwards else hashes.SHA256())


def write_key(name, kind):
    algorithm, generate = KINDS[kind]
    key = generate()
    public, spki = key.public_key(), PublicFormat.SubjectPublicKeyInfo
    files = {
        "key": key.private_bytes(
            Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        ),
        "pem": public.public_bytes(Encoding.PEM, spki),
        "der": public.public_bytes(Encoding.DER, spki),
        "crt": certify(key).public_bytes(Encoding.PEM),
        "jwk": jwt.get_algorithm_by_name(algorithm).to_jwk(public).encode(),
    }
    for extension, contents in files.items():
        Path(f"{name}.{extension}").write_bytes(contents)


def write_keys():
    write_key("spare", "ed25519")
    for kind in KINDS:
        write_key(kind, kind)
        write_key(f"{kind}-stranger", kind)


@functools.cache
def signing_key(file):
    contents = Path(file).read_bytes()
    if file.startswith("secret"):
        return contents
    return serialization.load_pem_private_key(contents, None)


def mint(order):
    header, key = order["header"], signing_key(order["key"])
    payload = json.dumps(order["claims"]).encode()
    is_ordinary = isinstance(header.get("kid", ""), str) and "crit" not in header
    if is_ordinary and not order["padded"]:
        return jwt.api_jws.encode(payload, key, header["alg"], header)

    # What PyJWT will not write itself still gets its signature.
    def encode(part):
        text = base64.urlsafe_b64encode(part)
        return text if order["padded"] else text.rstrip(b"=")

    signed = encode(json.dumps(header).encode()) + b"." + encode(payload)
    signature = jwt.get_algorithm_by_name(header["alg"]).sign(signed, key)
    return (signed + b"." + encode(signature)).decode()


@functools.cache
def trusted_keys(file):
    """Each key, with its id. A set is filtered as PyJWKClient filters it."""
    contents = Path(file).read_bytes()
    match Path(file).suffix:
        case ".key":
            return [(None, contents)]
        case ".pem":
            return [(None, serialization.load_pem_public_key(contents))]
        case ".der":
            return [(None, serialization.load_der_public_key(contents))]
        case ".crt":
            return [(None, x509.load_pem_x509_certificate(contents).public_key())]
    keys = jwt.PyJWKSet.from_json(contents.decode()).keys
    return [
        (key.key_id, key.key) for key in keys if key.public_key_use in ("sig", None)
    ]


def verifies(case, key):
    try:
        jwt.decode(
            case["token"],
            key,
            case["algorithms"],
            options={"require": ["exp", "sub"]},
            issuer="https://id.example",
            audience="api",
        )
    except (
        jwt.PyJWTError,
        TypeError,
    ):  # TypeError: a key of another kind than the algorithm's.
        return False
    return True


def judge(case):
    try:
        wanted = jwt.get_unverified_header(case["token"]).get("kid")
        keys = trusted_keys(case["trust"])
    except jwt.PyJWTError:
        return False
    return any(
        verifies(case, key)
        for kid, key in keys
        if kid is None or wanted is None or kid == wanted
    )


if sys.argv[1] == "keys":
    write_keys()
    print("[]")
else:
    task = {"mint": mint, "judge": judge}[sys.argv[1]]
    print(json.dumps([task(item) for item in json.load(sys.stdin)]))
