/**
 * noVNC's source, which the browser runs and we only serve. It is under MPL-2.0, and is served unchanged with its
 * notices. In an executable, cli/packaging replaces this module by one that holds the files.
 */
const PACKAGE = "npm:@novnc/novnc@1.7.0";
const ENTRY = "core/rfb.js";
const NOTICES = ["LICENSE.txt", "AUTHORS", "docs/LICENSE.MPL-2.0", "vendor/pako/LICENSE"];
const IMPORT = /^import\b[^;]*?["'](\.[^"']+)["']/gm;

/** The text of each file that a browser needs, and of the licences, by its path in the package. */
export async function loadNoVnc(): Promise<Map<string, string>> {
  const root = new URL("..", await locateEntry());
  const files = new Map<string, string>();
  const paths = new Set([ENTRY, ...NOTICES]);
  for (const path of paths) {
    const url = new URL(path, root);
    // Unlike reading it, importing a file from Deno's cache of npm needs no permission.
    const text: string = (await import(url.href, { with: { type: "text" } })).default;
    files.set(path, text);
    for (const [, next] of text.matchAll(IMPORT)) paths.add(new URL(next, url).href.slice(root.href.length));
  }
  return files;
}

/**
 * Has Deno fetch the package unless it is in the cache. Deno fetches what a literal `import()` names before a program
 * starts, even if it is never called, so the import is in a module that is made here.
 */
async function locateEntry(): Promise<string> {
  const source = `import text from "${PACKAGE}" with { type: "text" };
    export default text && import.meta.resolve("${PACKAGE}");`;
  try {
    return (await import(`data:text/javascript,${encodeURIComponent(source)}`)).default;
  } catch (cause) {
    const [reason] = (cause as Error).message.split("\n");
    throw new Error(`Cannot load noVNC for the web console (its first use fetches ${PACKAGE}): ${reason}`, { cause });
  }
}
