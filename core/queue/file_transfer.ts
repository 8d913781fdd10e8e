/** I/O between a request and a file, which the kernel does on another thread, straight to or from guest memory. */
import { IoVector } from "../../ffi/libc/io_vector.ts";
import { type OpenFile, ThreadedFile } from "../../ffi/libc/threaded_file.ts";
import { checkType } from "../arguments.ts";
import type { GatherChain } from "./chain_batch.ts";
import type { Element } from "./element.ts";

export function checkFileArguments(action: string, file: OpenFile, position: number): void {
  checkType(action, "position", position, Number.isSafeInteger(position) && position >= 0, "a whole number from 0");
  checkType(action, "file", file, ThreadedFile.accepts(file), "a Deno.FsFile, a FileHandle of Node, or an fd");
}

/**
 * Moves `length` bytes, or fewer if the file ends, and returns their count.
 *
 * @param receiving From the file into the chain.
 */
export async function transferFile(
  chain: GatherChain & { readonly element: Element },
  receiving: boolean,
  length: number,
  file: OpenFile,
  position: number,
): Promise<number> {
  const { element } = chain;
  using opened = new ThreadedFile(file);
  element.beginTransfer();
  try {
    let moved = 0;
    for (let count = -1; moved < length && count !== 0; moved += count) {
      await new Promise<void>((resolve) => element.transfers.start(resolve));
      try {
        const vector = new IoVector(element.segmentCount);
        chain.gather(vector, receiving, length - moved);
        count = await opened.transfer(vector, receiving, position + moved);
        chain.advance(receiving, count);
      } finally {
        element.transfers.finish();
      }
    }
    return moved;
  } finally {
    element.endTransfer();
  }
}
