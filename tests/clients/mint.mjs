// Prints credentials made by jose and nostr-tools, and writes the public keys into the working folder.
import { writeFileSync } from "node:fs";
import { SignJWT, exportJWK, exportSPKI, generateKeyPair } from "jose";
import { finalizeEvent, generateSecretKey, getPublicKey, nip19, nip98 } from "nostr-tools";

const jwt = {};
for (const alg of ["RS256", "RS512", "PS256", "ES256", "ES384", "EdDSA"]) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  writeFileSync(`${alg}.pem`, await exportSPKI(publicKey));
  const token = new SignJWT({ sub: alg }).setProtectedHeader({ alg, kid: alg }).setExpirationTime("1h");
  jwt[alg] = { token: await token.sign(privateKey), jwk: { ...(await exportJWK(publicKey)), kid: alg } };
}

const secret = generateSecretKey();
const sign = (event) => finalizeEvent(event, secret);
const url = "https://api.example.test/notes?page=2";
const event = (changes) => {
  const tags = [["u", url], ["method", "GET"]];
  const template = { kind: 27235, created_at: Math.floor(Date.now() / 1000), content: "", tags, ...changes };
  return `Nostr ${btoa(JSON.stringify(sign(template)))}`;
};
const nostr = {
  pubkey: getPublicKey(secret),
  npub: nip19.npubEncode(getPublicKey(secret)),
  get: await nip98.getToken(url, "get", sign, true),
  again: await nip98.getToken(url, "get", sign, true),
  delete: await nip98.getToken(url, "DELETE", sign, true),
  post: await nip98.getToken(url, "POST", sign, true, { a: 1 }),
  old: event({ created_at: Math.floor(Date.now() / 1000) - 300 }),
  early: event({ created_at: Math.floor(Date.now() / 1000) + 300 }),
  note: event({ kind: 1 }),
  reusable: event({ tags: [["u", "https://other.test"], ["u", "https://api.example.test"]] }),
};
console.log(JSON.stringify({ jwt, nostr }));
