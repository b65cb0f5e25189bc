// Runs a real OpenID provider on loopback. Usage: node provider.mjs PACKAGE_FOLDER PORT
//
// A client gets a token with its credentials. The resource that it asks for chooses the token:
// urn:ALGORITHM for a JWT, or urn:opaque. Each run has new keys.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { pathToFileURL } from "node:url";

const [folder, port] = process.argv.slice(2);
const { default: Provider } = await import(pathToFileURL(`${folder}/lib/index.js`));

const key = (type, options) => ({
  ...generateKeyPairSync(type, options).privateKey.export({ format: "jwk" }),
  kid: randomUUID(),
});
const client = (client_id) => ({
  client_id,
  client_secret: "secret",
  token_endpoint_auth_method: "client_secret_post",
  grant_types: ["client_credentials"],
  redirect_uris: [],
  response_types: [],
});

const provider = new Provider(`http://127.0.0.1:${port}`, {
  clients: ["admin", "ana", "short-lived"].map(client),
  jwks: {
    keys: [key("rsa", { modulusLength: 2048 }), key("ec", { namedCurve: "P-256" }), key("ed25519")],
  },
  ttl: { ClientCredentials: (_context, _token, { clientId }) => (clientId === "short-lived" ? 1 : 3600) },
  extraTokenClaims: (_context, { clientId }) => ({ email: `${clientId}@example.com` }),
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    introspection: { enabled: true, allowedPolicy: () => true },
    resourceIndicators: {
      enabled: true,
      getResourceServerInfo: (_context, resource) => ({
        scope: "",
        audience: "osdu-api",
        accessTokenFormat: resource === "urn:opaque" ? "opaque" : "jwt",
        jwt: { sign: { alg: resource.slice("urn:".length) } },
      }),
    },
  },
});
provider.listen(Number(port), "127.0.0.1");
