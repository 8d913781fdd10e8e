/** `sendToFile` and `receiveFromFile`: one operation of {@link FileIo}, as a promise. */
import { duplicateFile, isOpenFile, type OpenFile } from "../../ffi/libc/threaded_file.ts";
import { checkType } from "../arguments.ts";
import { FileIo } from "../file_io/file_io.ts";
import type { Chain } from "./chain.ts";

export function checkFileArguments(action: string, file: OpenFile, position: number): void {
  checkType(action, "position", position, Number.isSafeInteger(position) && position >= 0, "a whole number from 0");
  checkType(action, "file", file, isOpenFile(file), "a Deno.FsFile, a FileHandle of Node, or an fd");
}

/**
 * Moves `length` bytes, or fewer if the file ends, and returns their count.
 *
 * @param receiving From the file into the chain.
 */
export async function transferFile(
  chain: Chain,
  receiving: boolean,
  length: number,
  file: OpenFile,
  position: number,
): Promise<number> {
  using fd = duplicateFile(file);
  // With threads it holds nothing once its work is done, so it need not be disposed of.
  const io = new FileIo({ engine: "threads" });
  return await new Promise((resolve, reject) => {
    io[receiving ? "read" : "write"](fd.raw, position, chain, length, (error, n) => error ? reject(error) : resolve(n));
    io.submit();
  });
}
