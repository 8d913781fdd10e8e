/** The little of HTTP/1.1 that the page needs: one GET request on each connection. RFC 9112. */
import { ProtocolError } from "../../../../mod.ts";
import type { Socket } from "../socket.ts";

/** Browsers share cookies between the ports of a host, so other programs' cookies arrive here too. */
export const MAX_REQUEST_BYTES = 32 * 2 ** 10;

const REASONS = {
  101: "Switching Protocols",
  200: "OK",
  400: "Bad Request",
  403: "Forbidden",
  404: "Not Found",
  405: "Method Not Allowed",
  431: "Request Header Fields Too Large",
  503: "Service Unavailable",
};
type Status = keyof typeof REASONS;

/** The page may load only its own files and may not be framed, and its URL, which holds the secret, is never passed on. */
const POLICY = {
  // noVNC shows the guest's cursor as a data URL.
  "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    + "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
  "cross-origin-opener-policy": "same-origin",
  "cross-origin-resource-policy": "same-origin",
  "referrer-policy": "no-referrer",
  "x-content-type-options": "nosniff",
  "cache-control": "no-store",
};

export interface HttpRequest {
  /** Without the query. */
  readonly path: string;
  /** By their names in lower case. The values of a repeated field are joined by commas. */
  readonly headers: ReadonlyMap<string, string>;
}

/** Why a request is not served. The client is told. */
export class Refusal extends ProtocolError {
  constructor(readonly status: Status, reason: string) {
    super(reason);
  }
}

/** Returns `undefined` if the client leaves first, as a browser does with a connection that it opened in advance. */
export async function readRequest(socket: Socket): Promise<HttpRequest | undefined> {
  const buffer = new Uint8Array(MAX_REQUEST_BYTES);
  const decoder = new TextDecoder("latin1");
  let text = "";
  while (text.length < MAX_REQUEST_BYTES) {
    const count = await socket.read(buffer.subarray(text.length));
    if (count === 0) return undefined;
    text += decoder.decode(buffer.subarray(text.length, text.length + count));
    const end = text.indexOf("\r\n\r\n", text.length - count - 3);
    if (end >= 0) return parseRequest(text.slice(0, end));
  }
  throw new Refusal(431, `the request has more than ${MAX_REQUEST_BYTES} bytes`);
}

function parseRequest(head: string): HttpRequest {
  const [start, ...fields] = head.split("\r\n");
  const [, method, target] = /^([A-Z]+) (\/\S*) HTTP\/1\.[01]$/.exec(start) ?? [];
  if (!method) throw new Refusal(400, "the request is not HTTP/1.1");
  if (method !== "GET") throw new Refusal(405, "only GET is served");
  const headers = new Map<string, string>();
  for (const field of fields) {
    const [, name, value] = /^([^\s:]+):(.*)$/.exec(field) ?? [];
    if (!name) throw new Refusal(400, "a header of the request is malformed");
    const earlier = headers.get(name.toLowerCase());
    headers.set(name.toLowerCase(), earlier === undefined ? value.trim() : `${earlier}, ${value.trim()}`);
  }
  return { path: target.split("?", 1)[0], headers };
}

/** Sends a whole response. The caller then closes the connection. */
export async function respond(socket: Socket, status: Status, type: string, text: string): Promise<void> {
  const body = new TextEncoder().encode(text);
  const headers = { "content-type": `${type}; charset=utf-8`, "content-length": body.length, "connection": "close" };
  await socket.write(responseHead(status, { ...headers, ...POLICY, allow: "GET" }));
  await socket.write(body);
}

export function responseHead(status: Status, headers: Record<string, string | number>): Uint8Array {
  const fields = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
  return new TextEncoder().encode(`HTTP/1.1 ${status} ${REASONS[status]}\r\n${fields.join("")}\r\n`);
}
