// Makes each call with Stack Auth's own client, and prints "ok" or the class of the error that it throws.
// Arguments: the gateway's origin, and a JSON list of [path, options of the client].
// In place of a path, "sign in" takes a user through a whole session.
import { createRequire } from "node:module";

const [origin, calls] = process.argv.slice(2);

// After a network error this library contacts outside hosts, so it may reach the gateway and nothing else.
const { fetch } = globalThis;
if (new URL(origin).hostname !== "127.0.0.1") throw new Error("the gateway must be on loopback");
globalThis.fetch = (url, options) =>
  new URL(url.url ?? url).origin === origin ? fetch(url, { ...options, redirect: "error" }) : Promise.reject(new Error("not the gateway"));

const require = createRequire(import.meta.url);
const { KnownErrors } = require("@stackframe/stack-shared/dist/known-errors");
const { StackAdminInterface } = require("@stackframe/stack-shared/dist/interface/admin-interface");

async function signIn(client) {
  const { data } = await client.signInWithCredential("ann@example.com", "password", null);

  // With no access token, the session has to get one from the OAuth token endpoint.
  const session = client.createSession({ refreshToken: data.refreshToken });
  await client.getClientUserByToken(session);

  const back = { redirectUrl: origin, errorRedirectUrl: origin };
  await globalThis.fetch(await client.getOAuthUrl({ ...back, provider: "github", type: "link", state: "s", codeChallenge: "c", session }));
  await client.signOut(session);
}

for (const [path, options] of JSON.parse(calls)) {
  const client = new StackAdminInterface({
    getBaseUrl: () => origin,
    getApiUrls: () => [origin],
    clientVersion: "test",
    extraRequestHeaders: {},
    ...options,
  });
  try {
    await (path === "sign in" ? signIn(client) : client.sendAdminRequest(path, {}, null));
    console.log("ok");
  } catch (thrown) {
    // It answers a bad access token by renewing its session, and with no session it wraps the error.
    const error = thrown.extraData?.processedRes?.error ?? thrown;
    console.log(Object.keys(KnownErrors).find((name) => KnownErrors[name] === error.constructor) ?? error.message);
  }
}
