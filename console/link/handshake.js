// The signed `connect`, with a login link's code or with the token that one earned.
import { loadIdentity, saveIdentity, sign } from "./identity.js";
import { Refusal } from "./socket.js";

const CLIENT = { id: "chela-console", mode: "ui", version: "1", platform: "web", displayName: "web console" };
const TOKEN_IS_DEAD = ["AUTH_DEVICE_TOKEN_MISMATCH", "AUTH_SCOPE_MISMATCH"];

/** Trying again would not help. The message is for the login page, and is empty on a first visit. */
export class LoggedOut extends Error {}

/**
 * @param {import("./socket.js").Socket} socket
 * @param {string} [code]
 * @returns {Promise<{hello: Hello, challenge: Events["connect.challenge"]}>}
 */
export async function shakeHands(socket, code) {
  const challenge = await socket.challenge;
  // A new login in one tab ends the others' links. They must find its token, and not forget it.
  return navigator.locks.request("chela-login", async () => {
    const { login, ...key } = await loadIdentity();
    const secret = code ?? login?.token;
    if (secret === undefined) throw new LoggedOut("");
    const scopes = code === undefined && login ? login.scopes : [];
    const signed = ["v2", key.id, CLIENT.id, CLIENT.mode, "operator", scopes.join(","), challenge.ts, secret, challenge.nonce];
    const signature = await sign(key, signed.join("|"));
    try {
      const hello = await socket.call("connect", {
        minProtocol: 4,
        maxProtocol: 4,
        client: CLIENT,
        role: "operator",
        scopes,
        caps: ["invoke-output", "presence-changes"],
        auth: code === undefined ? { deviceToken: secret } : { bootstrapToken: secret },
        device: { id: key.id, publicKey: key.publicKey, signature, signedAt: challenge.ts, nonce: challenge.nonce },
      });
      const token = hello.auth.deviceToken;
      if (token) await saveIdentity({ ...key, login: { token, scopes: hello.auth.scopes } });
      return { hello, challenge };
    } catch (error) {
      if (!(error instanceof Refusal) || error.shape.retryable) throw error;
      const cause = error.shape.details?.code ?? "";
      if (cause === "AUTH_BOOTSTRAP_TOKEN_INVALID") throw new LoggedOut("That link has been used, or has expired. Each works once.");
      if (!TOKEN_IS_DEAD.includes(cause)) throw new LoggedOut(`The gateway refused this browser: ${error.message}`);
      await saveIdentity(key);
      throw new LoggedOut("You have been logged out: this browser’s login was revoked or replaced.");
    }
  });
}
