import { O_RDONLY, open, readAll } from "../../ffi/libc/file.ts";
import { encodingOf } from "../common/text.ts";
import { UsageError } from "../frame/mod.ts";

const MAX_FILE_BYTES = 4 * 2 ** 20;

/** Every scalar comes back as a string, so that a quoted number and a bare one are alike. */
export async function readYamlFile(path: string): Promise<unknown> {
  using file = open(path, O_RDONLY);
  const text = decodeText(readAll(file, path, MAX_FILE_BYTES), path);
  // Loaded only here, so that a start without a file does not pay for it.
  const { load, FAILSAFE_SCHEMA, YAMLException } = await import("npm:js-yaml@5.6.0");
  try {
    return load(text, { schema: FAILSAFE_SCHEMA });
  } catch (error) {
    if (!(error instanceof YAMLException)) throw error;
    throw new UsageError(`${path}${error.mark ? `:${error.mark.line + 1}` : ""}: Invalid YAML: ${error.reason}`);
  }
}

function decodeText(bytes: Uint8Array, path: string): string {
  try {
    return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
  } catch {
    throw new UsageError(`${path}: The file is neither UTF-8 nor UTF-16. Save it as UTF-8`);
  }
}
