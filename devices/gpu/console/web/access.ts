/** Who is let in. The secret is the lock. Host and Origin keep other web sites out even if they should learn it. */
import { type HttpRequest, Refusal } from "./http.ts";

/** A secret is the first segment of each path, so it has only characters that a URL leaves alone. */
export const SECRET = /^[\w-]{16,256}$/;
const HOST = /^(\[[\da-f:.]+\]|[\w.-]+)(?::\d+)?$/;
const IP_ADDRESS = /^(\[.*\]|\d+\.\d+\.\d+\.\d+)$/;

/** 128 random bits. */
export function newSecret(): string {
  return crypto.getRandomValues(new Uint8Array(16)).toHex();
}

/** Returns the rest of the path after the secret, or throws a {@link Refusal}. `names` are in lower case. */
export function admit({ path, headers }: HttpRequest, secret: string, names: readonly string[]): string {
  // DNS rebinding needs a name that the attacker owns, so any address will do. So will any port, for an ssh tunnel.
  const host = headers.get("host")?.toLowerCase() ?? "";
  const name = HOST.exec(host)?.[1];
  if (!name || !IP_ADDRESS.test(name) && !names.includes(name)) {
    throw new Refusal(403, `the Host ${quote(host)} is not a name of this console. Use its IP address or localhost`);
  }
  // A browser always sends Origin with a WebSocket. Other clients need not.
  const origin = headers.get("origin")?.toLowerCase();
  if (origin !== undefined && origin !== `http://${host}` && origin !== `https://${host}`) {
    throw new Refusal(403, `the Origin ${quote(origin)} is another site`);
  }
  const given = path.split("/", 2)[1];
  if (!equalInConstantTime(given, secret)) {
    throw new Refusal(403, "the URL lacks the right secret. Use the whole URL that the back end gave at its start");
  }
  return path.slice(1 + given.length);
}

function equalInConstantTime(given: string, secret: string): boolean {
  let difference = given.length ^ secret.length;
  for (let i = 0; i < secret.length; i++) difference |= given.charCodeAt(i) ^ secret.charCodeAt(i);
  return difference === 0;
}

/** A client's text, made safe for a log. */
function quote(text: string): string {
  return JSON.stringify(text.slice(0, 80).replace(/[^ -~]/g, "?"));
}
