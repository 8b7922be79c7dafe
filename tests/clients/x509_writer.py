"""Writes certificates and CRLs as DER, including those that a library would refuse to make."""

import base64
import functools
import time
from dataclasses import dataclass, field

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, padding, rsa

DAY = 86400
CN, ORG, UNIT, EMAIL = "2.5.4.3", "2.5.4.10", "2.5.4.11", "1.2.840.113549.1.9.1"
RSA_PSS = "1.2.840.113549.1.1.10"

STRING_TYPES = {
    "utf8": (0x0C, "utf-8"),
    "printable": (0x13, "latin-1"),
    "teletex": (0x14, "latin-1"),
    "ia5": (0x16, "latin-1"),
    "universal": (0x1C, "utf-32-be"),
    "bmp": (0x1E, "utf-16-be"),
}
CURVES = {"p256": ec.SECP256R1, "p384": ec.SECP384R1, "p521": ec.SECP521R1, "k256": ec.SECP256K1}
# The hash, its OID, and the ends of the OIDs of RSA and of ECDSA with it.
HASHES = {
    "sha1": (hashes.SHA1, "1.3.14.3.2.26", "5", "1"),
    "sha256": (hashes.SHA256, "2.16.840.1.101.3.4.2.1", "11", "3.2"),
    "sha384": (hashes.SHA384, "2.16.840.1.101.3.4.2.2", "12", "3.3"),
    "sha512": (hashes.SHA512, "2.16.840.1.101.3.4.2.3", "13", "3.4"),
}


def tlv(tag, *parts):
    body = b"".join(parts)
    if len(body) < 128:
        return bytes([tag, len(body)]) + body
    length = len(body).to_bytes((len(body).bit_length() + 7) // 8, "big")
    return bytes([tag, 0x80 | len(length)]) + length + body


def seq(*parts):
    return tlv(0x30, *parts)


def integer(value, tag=0x02):
    return tlv(tag, value.to_bytes(value.bit_length() // 8 + 1, "big", signed=True))


def oid(text):
    first, second, *rest = map(int, text.split("."))
    body = b""
    for arc in [first * 40 + second, *rest]:
        digits = [arc & 0x7F]
        while arc := arc >> 7:
            digits.insert(0, arc & 0x7F | 0x80)
        body += bytes(digits)
    return tlv(0x06, body)


def bits(body):
    return tlv(0x03, b"\0", body)


def days_from_now(days):
    return tlv(0x17, time.strftime("%y%m%d%H%M%SZ", time.gmtime(time.time() + days * DAY)).encode())


def name(attributes, string_type="utf8", respell=str):
    """One attribute to each part of the name, from pairs of an OID and a text."""
    parts = []
    for kind, text in attributes:
        tag, encoding = STRING_TYPES["ia5" if kind == EMAIL else string_type]
        parts.append(tlv(0x31, seq(oid(kind), tlv(tag, respell(text).encode(encoding)))))
    return seq(*parts)


def extension(kind, value, critical=False):
    return seq(oid(kind), tlv(0x01, b"\xff") if critical else b"", tlv(0x04, value))


def pem(label, der):
    return f"-----BEGIN {label}-----\n{base64.encodebytes(der).decode()}-----END {label}-----\n"


def pss_algorithm(digest, salt):
    identifier = seq(oid(HASHES[digest][1]), tlv(0x05))
    mask = seq(oid("1.2.840.113549.1.1.8"), identifier)
    salt_field = b"" if salt == 20 else tlv(0xA2, integer(salt))
    return seq(oid(RSA_PSS), seq(tlv(0xA0, identifier), tlv(0xA1, mask), salt_field))


@functools.cache
def shared_rsa_key(size):
    return rsa.generate_private_key(65537, size)


class Key:
    """A key, and the way in which it signs."""

    def __init__(self, kind="p256", digest="sha256", salt=None):
        self.kind, self.digest, self.salt = kind, digest, salt
        if kind in CURVES:
            self.private = ec.generate_private_key(CURVES[kind]())
        elif kind == "ed25519":
            self.private = ed25519.Ed25519PrivateKey.generate()
        elif kind == "ed448":
            self.private = ed448.Ed448PrivateKey.generate()
        else:
            self.private = shared_rsa_key(1024 if kind == "rsa1024" else 2048)

    def public_info(self):
        encode = functools.partial(
            self.private.public_key().public_bytes, serialization.Encoding.DER
        )
        if self.kind == "pss":
            return seq(seq(oid(RSA_PSS)), bits(encode(serialization.PublicFormat.PKCS1)))
        if self.kind == "pss-sha256-only":
            return seq(pss_algorithm("sha256", 32), bits(encode(serialization.PublicFormat.PKCS1)))
        return encode(serialization.PublicFormat.SubjectPublicKeyInfo)

    def algorithm(self):
        _, _, with_rsa, with_ecdsa = HASHES[self.digest]
        if self.kind in CURVES:
            return seq(oid(f"1.2.840.10045.4.{with_ecdsa}"))
        if self.kind.startswith("ed"):
            return seq(oid("1.3.101.112" if self.kind == "ed25519" else "1.3.101.113"))
        if self.salt is not None:
            return pss_algorithm(self.digest, self.salt)
        return seq(oid(f"1.2.840.113549.1.1.{with_rsa}"), tlv(0x05))

    def signed(self, body, forged=False):
        digest, message = HASHES[self.digest][0](), b"other" if forged else body
        if self.kind in CURVES:
            signature = self.private.sign(message, ec.ECDSA(digest))
        elif self.kind.startswith("ed"):
            signature = self.private.sign(message)
        elif self.salt is not None:
            scheme = padding.PSS(padding.MGF1(digest), self.salt)
            signature = self.private.sign(message, scheme, digest)
        else:
            signature = self.private.sign(message, padding.PKCS1v15(), digest)
        return seq(body, self.algorithm(), bits(signature))


@dataclass
class Certificate:
    subject: list
    serial: int
    key: Key = field(default_factory=Key)
    version: int = 3
    days: tuple = (-10, 10)
    string_type: str = "utf8"
    # The arguments of `name` with which it spells its issuer.
    issuer_spelling: tuple = ()
    # By OID: the value, and whether it is critical.
    extensions: dict = field(default_factory=dict)
    repeated_extension: bytes = b""
    forged: bool = False

    def der(self, issuer):
        extensions = [extension(kind, *rest) for kind, rest in self.extensions.items()]
        has_extensions = self.version == 3 and extensions
        body = seq(
            tlv(0xA0, integer(2)) if self.version == 3 else b"",
            integer(self.serial),
            issuer.key.algorithm(),
            name(issuer.subject, *(self.issuer_spelling or [issuer.string_type])),
            seq(*map(days_from_now, self.days)),
            name(self.subject, self.string_type),
            self.key.public_info(),
            tlv(0xA3, seq(*extensions, self.repeated_extension)) if has_extensions else b"",
        )
        return issuer.key.signed(body, self.forged)

    def crl(self, serials, spelling):
        entries = [seq(integer(serial), days_from_now(-1)) for serial in serials]
        body = seq(
            integer(1),
            self.key.algorithm(),
            name(self.subject, *spelling),
            days_from_now(-1),
            days_from_now(1),
            seq(*entries) if entries else b"",
        )
        return self.key.signed(body)
