"""Generates chains, and asks `openssl verify` about each: certificate_chains.py SEED COUNT

Each case is a good chain with some quirks. First comes each quirk alone, then COUNT mixtures.
Files go to the current folder, and a line of JSON for each case to standard output.
"""

import base64
import ipaddress
import json
import random
import subprocess
import sys
from pathlib import Path

from x509_writer import (
    CN,
    EMAIL,
    ORG,
    STRING_TYPES,
    UNIT,
    Certificate,
    Key,
    bits,
    extension,
    integer,
    name,
    oid,
    pem,
    seq,
    tlv,
)

KEY_ID, KEY_USAGE, ALT_NAMES, BASIC = "2.5.29.14", "2.5.29.15", "2.5.29.17", "2.5.29.19"
CONSTRAINTS, AUTHORITY, PURPOSES = "2.5.29.30", "2.5.29.35", "2.5.29.37"
NETSCAPE = "2.16.840.1.113730.1.1"
CLIENT, SERVER, ANY = "1.3.6.1.5.5.7.3.2", "1.3.6.1.5.5.7.3.1", "2.5.29.37.0"
TRUE = tlv(0x01, b"\xff")
ACME = (ORG, "Acmé Corp")


def texts(tag, *values):
    return [tlv(tag, value.encode()) for value in values]


def address(text):
    return tlv(0x87, ipaddress.ip_address(text).packed)


def network(text):
    parsed = ipaddress.ip_network(text)
    return tlv(0x87, parsed.network_address.packed, parsed.netmask.packed)


def directory(*attributes, spelling=()):
    return tlv(0xA4, name(attributes, *spelling))


def other_name(kind):
    return tlv(0xA0, oid(kind), tlv(0xA0, tlv(0x0C, b"ann@acme.test")))


# For each form: constraints, then names. The first name is within the first constraint.
FORMS = {
    "dns": (
        texts(0x82, "acme.test", ".acme.test", "WEB.acme.test", "", "other.test"),
        texts(0x82, "web.acme.test", "ACME.test", "notacme.test", "*.acme.test", "acme.test.", "a"),
    ),
    "email": (
        texts(0x81, "acme.test", ".acme.test", "ann@acme.test", "@acme.test", ""),
        texts(0x81, "ann@acme.test", "Ann@ACME.test", "ann@eu.acme.test", "ann", "a@b@acme.test"),
    ),
    "uri": (
        texts(0x86, "acme.test", ".acme.test", "other.test", ""),
        texts(
            0x86,
            "spiffe://acme.test/web",
            "https://EU.acme.test:1/a",
            "spiffe://other.test",
            "urn:acme.test",
            "spiffe://notacme.test/web",
        ),
    ),
    "ip": (
        [network("10.0.0.0/8"), network("10.1.2.3/32"), network("::/0"), tlv(0x87, b"odd")],
        [address("10.1.2.3"), address("11.0.0.1"), address("::ffff:10.1.2.3"), tlv(0x87, b"odd")],
    ),
    "directory": (
        [
            directory(ACME),
            directory(ACME, spelling=("bmp", str.title)),
            directory(),
            directory(ACME, (CN, "ann")),
            directory((ORG, "Other")),
        ],
        [directory(ACME, (UNIT, "web")), directory((ORG, "Other")), directory((UNIT, "web"), ACME)],
    ),
    "other": (
        [other_name("1.2.3.4"), tlv(0x88, b"\x2a\x03")],
        [other_name("1.2.3.5"), other_name("1.2.3.4"), tlv(0x88, b"\x2a\x03")],
    ),
}
RESPELLINGS = [str, str.title, lambda text: f" {text.replace(' ', '  ')}\t", str.upper]


class Chain:
    """A leaf and its CAs, from the bottom up, with where each is kept."""

    def __init__(self, rng, intermediates):
        self.rng = rng
        self.leaf = Certificate([ACME, (CN, "ann")], serial=200)
        self.cas = [
            Certificate(
                [ACME, (CN, f"ca {level}")], level + 1, extensions={BASIC: (seq(TRUE), True)}
            )
            for level in range(intermediates + 1)
        ]
        self.all = [self.leaf, *self.cas]
        self.trusted = [len(self.cas)]
        self.sent = list(range(1, len(self.cas)))
        self.alternative_names = []
        self.revoked = None
        self.crl_spelling = ()
        self.pick = rng.choice

    def any(self):
        return self.pick(self.all)

    def ca(self):
        return self.pick(self.cas)

    def spelling(self):
        return self.pick(list(STRING_TYPES)), self.pick(RESPELLINGS)

    def constrain(self, permitted, excluded=()):
        lists = [(0xA0, permitted), (0xA1, excluded)]
        value = seq(*(tlv(tag, *map(seq, bases)) for tag, bases in lists if bases))
        self.ca().extensions[CONSTRAINTS] = (value, self.pick([True, False]))


QUIRKS = {}


def quirk(function):
    QUIRKS[function.__name__] = function
    return function


@quirk
def expired_intermediate_in_ca(chain):
    chain.cas[0].days = (-10, -1)
    chain.trusted.append(1)


@quirk
def no_cert_sign(chain):
    chain.cas[0].extensions[KEY_USAGE] = (bits(b"\x82"), True)


@quirk
def not_a_ca_in_ca(chain):
    chain.cas[0].extensions[BASIC] = (seq(), True)
    chain.trusted = [1]


@quirk
def crl_in_another_string_type(chain):
    chain.revoked, chain.crl_spelling = [chain.leaf], ("printable",)


def within(form):
    def apply(chain):
        bases, names = FORMS[form]
        chain.constrain(bases[:1])
        chain.alternative_names.append(names[0])

    return apply


def constrained(form):
    def apply(chain):
        bases, names = FORMS[form]
        permitted, excluded = chain.pick([(1, 0), (2, 0), (0, 1), (2, 1)])
        chain.constrain(chain.rng.sample(bases, permitted), chain.rng.sample(bases, excluded))
        chosen = chain.rng.sample(names, chain.pick([0, 1, 1, 1, 2]))
        if chosen and chain.rng.random() < 0.2:
            chain.ca().extensions[ALT_NAMES] = (seq(*chosen), False)
        else:
            chain.alternative_names += chosen

    return apply


for each in FORMS:
    QUIRKS[f"within_{each}"] = within(each)
    QUIRKS[f"constrained_{each}"] = constrained(each)


@quirk
def constrained_subject(chain):
    form, attributes = chain.pick(
        [
            (
                "dns",
                [(CN, text) for text in ["web.acme.test", "a.other.test", "a b.test", "a-.test"]],
            ),
            ("email", [(EMAIL, text) for text in ["ann@acme.test", "ann@other.test"]]),
        ]
    )
    chain.constrain([chain.pick(FORMS[form][0])])
    chain.leaf.subject.append(chain.pick(attributes))


@quirk
def ambiguous_uri(chain):
    chain.constrain([], texts(0x86, "acme.test"))
    chain.alternative_names += texts(0x86, chain.pick(["a://acme.test/b:c", "a://b@acme.test"]))


@quirk
def two_common_names(chain):
    chain.leaf.subject.insert(1, (CN, "Users"))


@quirk
def string_types(chain):
    for certificate in chain.all:
        certificate.string_type = chain.pick(list(STRING_TYPES))
    chain.any().issuer_spelling = chain.spelling()


@quirk
def validity(chain):
    chain.any().days = chain.pick([(-10, -1), (1, 10), (1, -1), (-9000, 5000)])


@quirk
def key_kinds(chain):
    kind = chain.pick(["p256", "p384", "p521", "ed25519", "rsa", "rsa", "pss", "pss-sha256-only"])
    digest = chain.pick(["sha256", "sha256", "sha384", "sha512"])
    chain.any().key = Key(kind, digest, salt=chain.pick([None, 20, 32, 32, 64]))


@quirk
def unsupported_key(chain):
    chain.any().key = Key(chain.pick(["rsa1024", "k256", "ed448"]))


@quirk
def sha1(chain):
    chain.ca().key = Key(chain.pick(["p256", "rsa"]), "sha1")


@quirk
def forged(chain):
    chain.any().forged = True


@quirk
def version_1(chain):
    chain.any().version = 1


@quirk
def basic_constraints(chain):
    certificate = chain.any()
    value = chain.pick([None, None, seq(), seq(TRUE), seq(integer(1)), seq(TRUE, integer(-1))])
    certificate.extensions.pop(BASIC, None)
    if value:
        certificate.extensions[BASIC] = (value, chain.pick([True, False]))
    elif chain.pick([True, False]):
        certificate.extensions[KEY_USAGE] = (bits(b"\x86"), True)


@quirk
def path_length(chain):
    chain.ca().extensions[BASIC] = (seq(TRUE, integer(chain.pick([0, 0, 1, 2]))), True)


@quirk
def self_issued(chain):
    level = chain.rng.randrange(len(chain.cas))
    chain.all[level].subject = list(chain.all[level + 1].subject)
    if chain.rng.random() < 0.8:
        key_identifiers(chain)


@quirk
def key_identifiers(chain):
    for level, certificate in enumerate(chain.all):
        issuer = min(level + 1, len(chain.cas))
        certificate.extensions[KEY_ID] = (tlv(0x04, bytes([level])), False)
        certificate.extensions[AUTHORITY] = (seq(tlv(0x80, bytes([issuer]))), False)


@quirk
def odd_authority(chain):
    key_identifiers(chain)
    by_serial = tlv(0xA1, directory(*chain.ca().subject)) + integer(chain.ca().serial, 0x82)
    chain.any().extensions[AUTHORITY] = (seq(chain.pick([tlv(0x80, b"other"), by_serial])), False)


@quirk
def key_usage(chain):
    # A CA keeps cRLSign, without which OpenSSL takes no CRL of it.
    usage = chain.pick([0x80, 0x20, 0x08, 0x04, 0x84, 0x40]) | 0x02
    chain.any().extensions[KEY_USAGE] = (bits(bytes([usage])), chain.pick([True, False]))


@quirk
def extended_key_usage(chain):
    purposes = chain.pick([[CLIENT], [SERVER], [SERVER, CLIENT], [ANY], [ANY, CLIENT], []])
    chain.any().extensions[PURPOSES] = (seq(*map(oid, purposes)), chain.pick([True, False]))


@quirk
def netscape_type(chain):
    usage = chain.pick([b"\x80", b"\x40", b"\x04", b"\x02"])
    chain.any().extensions[NETSCAPE] = (bits(usage), False)


@quirk
def other_extensions(chain):
    kind, value = chain.pick(
        [
            ("1.2.3.4", tlv(0x05)),
            ("2.5.29.32", seq(seq(oid("1.2.3")))),
            ("2.5.29.36", seq(integer(0, 0x80))),
            ("2.5.29.54", integer(0)),
            ("2.5.29.31", seq(seq(tlv(0xA0, tlv(0xA0, tlv(0x86, b"http://ca.test/crl")))))),
            ("2.5.29.18", seq(tlv(0x82, b"ca.test"))),
            (KEY_ID, tlv(0x04, b"id")),
        ]
    )
    chain.any().extensions[kind] = (value, chain.pick([True, False]))


@quirk
def damaged_extension(chain):
    kind = chain.pick([KEY_ID, KEY_USAGE, ALT_NAMES, BASIC, CONSTRAINTS, AUTHORITY, PURPOSES])
    value = chain.pick([tlv(0x05), seq(tlv(0x05)), b"\x30\x05"])
    chain.any().extensions[kind] = (value, False)


@quirk
def repeated_extension(chain):
    chain.ca().repeated_extension = extension(BASIC, seq(TRUE))


@quirk
def pinned(chain):
    chain.trusted = chain.pick([[0], [0], [0, len(chain.cas)]])
    chain.sent = chain.pick([[], chain.sent])


@quirk
def other_anchors(chain):
    levels = range(1, len(chain.all))
    chain.trusted = chain.rng.sample(levels, chain.rng.randint(1, len(levels)))


@quirk
def sent_differently(chain):
    levels = range(1, len(chain.all))
    chain.sent = chain.rng.sample(levels, chain.rng.randint(0, len(levels)))


@quirk
def crls(chain):
    chain.revoked = chain.pick([[], [chain.any()]])
    chain.crl_spelling = (chain.pick(list(STRING_TYPES)), chain.pick(RESPELLINGS[:3]))


def write_crls(chain, number):
    """Returns OpenSSL's options. It needs a list for every certificate that it checks."""
    names = {str(certificate.subject) for certificate in chain.all}
    if chain.revoked is None or 0 in chain.trusted or len(names) < len(chain.all):
        return []

    # Of a path that stops short of its root, OpenSSL can check only the leaf.
    is_whole = chain.trusted == [len(chain.cas)] and not chain.cas[-1].issuer_spelling
    is_whole = is_whole and AUTHORITY not in chain.cas[-1].extensions
    revoked = [each for each in chain.revoked if is_whole or each is chain.leaf]

    lists = []
    for below, ca in zip(chain.all, chain.cas):
        issued = [below, ca] if ca is chain.cas[-1] else [below]
        serials = [each.serial for each in issued if each in revoked]
        lists.append(pem("X509 CRL", ca.crl(serials, chain.crl_spelling)))
    Path(f"{number}-crl.pem").write_text("".join(lists))
    return ["-crl_check_all" if is_whole else "-crl_check", "-CRLfile", f"{number}-crl.pem"]


def judge(number, chain, quirks):
    for each in quirks:
        QUIRKS[each](chain)
    if chain.alternative_names:
        chain.leaf.extensions[ALT_NAMES] = (seq(*chain.alternative_names), False)
    ders = [each.der(issuer) for each, issuer in zip(chain.all, [*chain.cas, chain.cas[-1]])]

    def write(kind, levels):
        file = Path(f"{number}-{kind}.pem")
        file.write_text("".join(pem("CERTIFICATE", ders[level]) for level in levels))
        return file

    crl_options = write_crls(chain, number)
    command = ["openssl", "verify", "-purpose", "sslclient", "-partial_chain", *crl_options]
    command += ["-trusted", write("ca", dict.fromkeys(chain.trusted))]
    if chain.sent:
        command += ["-untrusted", write("sent", chain.sent)]
    command.append(write("leaf", [0]))
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)

    return {
        "number": number,
        "quirks": quirks,
        "chain": [base64.b64encode(ders[level]).decode() for level in [0, *chain.sent]],
        "has_crl": bool(crl_options),
        "accepted": result.returncode == 0,
        "openssl": result.stderr[:300],
    }


def main():
    rng, count = random.Random(int(sys.argv[1])), int(sys.argv[2])
    cases = [(1, [each]) for each in QUIRKS]
    for _ in range(count):
        cases.append((rng.randint(0, 3), rng.sample(list(QUIRKS), rng.choice([1, 2, 2, 3]))))

    for number, (intermediates, quirks) in enumerate(cases):
        print(json.dumps(judge(number, Chain(rng, intermediates), quirks)))


if __name__ == "__main__":
    main()
