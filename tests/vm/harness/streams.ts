/** Helpers for the line protocols that QEMU and the guest's agent speak. */

/** Yields each complete line, without its line feed. */
export async function* lines(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<string, void> {
  const decoder = new TextDecoder();
  let partial = "";
  for await (const chunk of chunks) {
    const parts = (partial + decoder.decode(chunk, { stream: true })).split("\n");
    partial = parts.pop()!;
    yield* parts;
  }
}

/** Yields what arrives on `socket`. A reset is an end like any other here, because QEMU is ended by SIGKILL. */
export async function* received(socket: Deno.Conn): AsyncGenerator<Uint8Array, void> {
  for (;;) {
    const buffer = new Uint8Array(16384);
    const length = await socket.read(buffer).catch(() => null);
    if (length === null) return;
    yield buffer.subarray(0, length);
  }
}

export async function writeAll(socket: Deno.Conn, data: Uint8Array | string): Promise<void> {
  let rest = typeof data === "string" ? new TextEncoder().encode(data) : data;
  while (rest.length > 0) rest = rest.subarray(await socket.write(rest));
}

/** The end of a log under a heading, for a failure message. An empty log gives nothing. */
export function logTail(heading: string, log: string, lineCount = 40): string {
  const tail = log.trimEnd().split(/\r?\n/).slice(-lineCount).join("\n");
  return tail && `\n--- ${heading} ---\n${tail}`;
}
