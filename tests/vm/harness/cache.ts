/** The folder that keeps downloads between runs. Deleting it is always safe, and is how to move on to a newer sid. */
import { existsSync, rmSync } from "node:fs";
import { homedir } from "node:os";
import { resolve } from "node:path";

export function cacheDir(): string {
  return resolve(
    Deno.env.get("VHOSTKIT_CACHE") || `${Deno.env.get("XDG_CACHE_HOME") || `${homedir()}/.cache`}/vhostkit`,
  );
}

/**
 * Returns the cache's folder `name`, after calling `fill` to make it if it is missing. The folder gets its name only
 * once it is complete. `fill` runs under a lock on the whole cache, so it must not call this function.
 */
export async function cached(name: string, fill: (folder: string) => Promise<void>): Promise<string> {
  const folder = `${cacheDir()}/${name}`;
  if (existsSync(folder)) return folder;

  await Deno.mkdir(cacheDir(), { recursive: true });
  using lock = await Deno.open(`${cacheDir()}/lock`, { create: true, write: true });
  await lock.lock(true);
  if (existsSync(folder)) return folder;

  console.error(`Fetching ${name} into ${cacheDir()}`);
  const partial = `${cacheDir()}/partial`;
  const discardPartial = () => rmSync(partial, { recursive: true, force: true });
  discardPartial(); // A run that was killed leaves one behind.
  await Deno.mkdir(partial);
  try {
    await fill(partial);
    await Deno.rename(partial, folder);
  } finally {
    discardPartial();
  }
  return folder;
}
