// A real OpenID provider on the given port. It signs with a new key each time that it starts.
import { exportJWK, generateKeyPair } from "jose";
import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const { privateKey } = await generateKeyPair("RS256", { extractable: true });
const api = { scope: "read", audience: "api", accessTokenFormat: "jwt" };
new Provider(`http://127.0.0.1:${port}`, {
  jwks: { keys: [await exportJWK(privateKey)] },
  clients: [{ client_id: "app", client_secret: "test", grant_types: ["client_credentials"], redirect_uris: [], response_types: [] }],
  features: {
    clientCredentials: { enabled: true },
    resourceIndicators: { enabled: true, defaultResource: () => "urn:api", getResourceServerInfo: () => api },
  },
}).listen(port, "127.0.0.1");
