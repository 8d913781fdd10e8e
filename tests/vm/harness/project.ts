/** Puts Deno and a part of this project into a guest, for what needs a kernel of its own. */
import { fileURLToPath } from "node:url";
import { execute } from "./child.ts";
import { TempDir } from "./temp_dir.ts";

const ROOT = fileURLToPath(new URL("../../../", import.meta.url));

/** Deno and its libraries, as a guest's `files`. */
export async function denoFiles(): Promise<Record<string, string>> {
  const libraries = (await execute(["ldd", Deno.execPath()])).match(/\/\S+/g)!;
  return { "/usr/bin/deno": Deno.execPath(), ...inPlace(libraries) };
}

export interface GuestProject extends Disposable {
  /** For `Guest.boot`. */
  readonly files: Record<string, string>;
  /** Shell text after which the guest's `deno` runs the entries, by their paths from the project's root. */
  readonly enter: string;
}

/**
 * Deno, `entries` and all that they import. Compiling takes long under emulation, so Deno first runs here with each of
 * the argument lists in `warmUps`, and the guest gets its cache.
 */
export async function guestProject(entries: readonly string[], warmUps: readonly string[][]): Promise<GuestProject> {
  using stack = new DisposableStack();
  const cache = stack.use(new TempDir()).path;
  const deno = (...args: string[]) => execute(["env", `DENO_DIR=${cache}`, Deno.execPath(), ...args], { cwd: ROOT });
  const paths = [`${ROOT}deno.json`];
  for (const entry of entries) {
    await deno("cache", entry);
    const { modules }: { modules: { local?: string }[] } = JSON.parse(await deno("info", "--json", entry));
    paths.push(...modules.flatMap(({ local }) => local ?? []));
  }
  for (const args of warmUps) await deno(...args);
  paths.push(...(await execute(["find", cache, "-type", "f"])).trim().split("\n"));
  const files = { ...await denoFiles(), ...inPlace(paths) };
  const enter = `cd '${ROOT}'; export DENO_DIR='${cache}' NO_COLOR=1 DENO_NO_UPDATE_CHECK=1`;
  const owned = stack.move();
  return { files, enter, [Symbol.dispose]: () => owned.dispose() };
}

function inPlace(paths: readonly string[]): Record<string, string> {
  return Object.fromEntries(paths.map((path) => [path, path]));
}
