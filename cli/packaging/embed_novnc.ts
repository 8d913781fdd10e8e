/** Puts noVNC's files into the executables, which have no npm cache to take them from. */
import { loadNoVnc } from "../../devices/gpu/console/web/novnc.ts";

const LOADER = import.meta.resolve("../../devices/gpu/console/web/novnc.ts");

/** Until the result is disposed of, its flag makes `deno bundle` or `deno compile` embed the files in their loader's place. */
export async function embedNoVnc(): Promise<Disposable & { readonly flag: string }> {
  const files = JSON.stringify([...await loadNoVnc()]);
  const folder = await Deno.makeTempDir();
  await Deno.writeTextFile(
    `${folder}/novnc.ts`,
    `export const loadNoVnc = () => Promise.resolve(new Map<string, string>(${files}));`,
  );
  await Deno.writeTextFile(`${folder}/imports.json`, JSON.stringify({ imports: { [LOADER]: "./novnc.ts" } }));
  return {
    flag: `--import-map=${folder}/imports.json`,
    [Symbol.dispose]: () => Deno.removeSync(folder, { recursive: true }),
  };
}
