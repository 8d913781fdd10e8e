/** Text from files and pipes, which may be UTF-8 or UTF-16. */

/** UTF-16 is recognized by its byte-order mark, or by the zero byte of an ASCII character (as in YAML 1.2, 5.2). */
export function encodingOf([first, second]: Uint8Array): string {
  if (first === 0 || (first === 0xfe && second === 0xff)) return "utf-16be";
  return second === 0 || (first === 0xff && second === 0xfe) ? "utf-16le" : "utf-8";
}

/** The lines of a text as they arrive, without a byte-order mark or line ends of any kind. */
export async function* linesOf(stream: ReadableStream<Uint8Array>): AsyncGenerator<string> {
  let decoder: TextDecoder | undefined;
  let head = new Uint8Array();
  let rest = "";
  let afterReturn = false;
  for await (let chunk of stream) {
    if (!decoder) {
      if (head.length + chunk.length < 2) {
        head = Uint8Array.from([...head, ...chunk]);
        continue;
      }
      if (head.length > 0) chunk = Uint8Array.from([...head, ...chunk]);
      decoder = new TextDecoder(encodingOf(chunk));
    }
    const text = decoder.decode(chunk, { stream: true });
    // A CRLF may be split between two chunks.
    const lines = (rest + text.slice(afterReturn && text.startsWith("\n") ? 1 : 0)).split(/\r\n|\r|\n/);
    if (text) afterReturn = text.endsWith("\r");
    rest = lines.pop()!;
    yield* lines;
  }
  rest += decoder?.decode() ?? new TextDecoder().decode(head).trim();
  if (rest) yield rest;
}
