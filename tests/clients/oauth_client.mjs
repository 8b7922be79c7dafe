// Asks oidc_issuer.mjs for tokens at each URL, and prints a JSON list of what the client saw.
import * as oauth from "oauth4webapi";

const client = { client_id: "app" };
const options = { [oauth.allowInsecureRequests]: true };

async function ask(url, grant, authentication) {
  const server = { issuer: url, token_endpoint: `${url}/token` };
  try {
    const response = await oauth.genericTokenEndpointRequest(server, client, authentication, grant, {}, options);
    return (await oauth.processGenericTokenEndpointResponse(server, client, response)).token_type;
  } catch (error) {
    return [error.name, error.status, error.error, error.error_description];
  }
}

const seen = [];
for (const url of process.argv.slice(2)) {
  seen.push({
    granted: await ask(url, "client_credentials", oauth.ClientSecretBasic("test")),
    grant: await ask(url, "password", oauth.ClientSecretBasic("test")),
    secret: await ask(url, "client_credentials", oauth.ClientSecretPost("wrong")),
    challenge: await ask(url, "client_credentials", oauth.ClientSecretBasic("wrong")),
  });
}
console.log(JSON.stringify(seen));
