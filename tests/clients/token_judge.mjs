// Mints and judges tokens with jose, by the key files of token_judge.py in the current folder.
// `mint` and `judge` read a JSON list, and print one.
import { X509Certificate, createPrivateKey, createPublicKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { extname } from "node:path";
import { json } from "node:stream/consumers";
import { CompactSign, createLocalJWKSet, jwtVerify } from "jose";

function remembered(read) {
  const known = new Map();
  return (file) => {
    if (!known.has(file)) known.set(file, read(file, readFileSync(file)));
    return known.get(file);
  };
}

const signingKey = remembered((file, bytes) =>
  file.startsWith("secret") ? bytes : createPrivateKey(bytes),
);

const trusted = remembered((file, bytes) => {
  switch (extname(file)) {
    case ".key":
      return bytes;
    case ".pem":
      return createPublicKey(bytes);
    case ".der":
      return createPublicKey({ key: bytes, format: "der", type: "spki" });
    case ".crt":
      return new X509Certificate(bytes).publicKey;
    default:
      return createLocalJWKSet(JSON.parse(bytes));
  }
});

function mint({ header, claims, key }) {
  return new CompactSign(Buffer.from(JSON.stringify(claims)))
    .setProtectedHeader(header)
    .sign(signingKey(key), { crit: { extension: false } });
}

async function judge({ token, trust, algorithms }) {
  const rules = {
    algorithms,
    issuer: "https://id.example",
    audience: "api",
    requiredClaims: ["exp", "sub"],
  };
  try {
    await jwtVerify(token, trusted(trust), rules);
    return true;
  } catch (error) {
    if (error.code !== "ERR_JWKS_MULTIPLE_MATCHING_KEYS") return false;
    for await (const key of error) {
      if (await jwtVerify(token, key, rules).catch(() => false)) return true;
    }
    return false;
  }
}

const task = { mint, judge }[process.argv[2]];
const results = [];
for (const item of await json(process.stdin)) results.push(await task(item));
console.log(JSON.stringify(results));
