/** The host's side of the hybrid protocol, in which Unix sockets stand for vsock ports. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { awaitedLater, type Guest, type Job, within, writeAll } from "../harness/mod.ts";
import { freshPort, HOST_CID, listenInGuest } from "./machine.ts";

/** A guest and the `--uds-path` of its back end. */
export interface Hybrid {
  guest: Guest;
  udsPath: string;
}

/** The host's end of a connection, and the guest's command that holds the other end. */
export interface Connection extends Disposable {
  socket: Deno.UnixConn;
  job: Job;
}

/** Connects to the back end and asks for the guest's `port`. The answer is left to be read. */
export async function requestPort(udsPath: string, port: number): Promise<Deno.UnixConn> {
  const socket = await Deno.connect({ transport: "unix", path: udsPath });
  await writeAll(socket, `CONNECT ${port}\n`);
  return socket;
}

/** Connects to a socat in the guest. `socatArgs` places the listening address among its arguments. */
export async function connectToGuest(
  { guest, udsPath }: Hybrid,
  socatArgs: (address: string) => string,
): Promise<Connection> {
  const port = freshPort();
  const job = await listenInGuest(guest, socatArgs(`VSOCK-LISTEN:${port}`));
  const socket = await requestPort(udsPath, port);
  try {
    assert.equal(await within("the answer to CONNECT", readLine(socket)), `OK ${port}\n`);
  } catch (error) {
    socket.close();
    throw error;
  }
  return { socket, job, [Symbol.dispose]: () => socket.close() };
}

/** Accepts a connection from the guest. `script` gets the socat address that makes it. */
export async function acceptFromGuest(
  { guest, udsPath }: Hybrid,
  script: (address: string) => string,
): Promise<Connection> {
  const port = freshPort();
  using listener = Deno.listen({ transport: "unix", path: `${udsPath}_${port}` });
  const job = guest.spawn(script(`VSOCK-CONNECT:${HOST_CID}:${port}`));
  const accepted = awaitedLater(listener.accept());
  const socket = await within("the guest to connect", Promise.race([accepted, job.output().then(() => accepted)]));
  return { socket, job, [Symbol.dispose]: () => socket.close() };
}

export async function readToEnd(socket: Deno.Conn): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  const buffer = new Uint8Array(65536);
  for (let length; (length = await within("data or the end of the stream", socket.read(buffer))) !== null;) {
    chunks.push(buffer.slice(0, length));
  }
  return Buffer.concat(chunks);
}

/** Reads byte by byte, because the guest's data follows the line directly. */
async function readLine(socket: Deno.Conn): Promise<string> {
  const byte = new Uint8Array(1);
  let line = "";
  while (!line.endsWith("\n") && await socket.read(byte) !== null) line += String.fromCharCode(byte[0]);
  return line;
}
