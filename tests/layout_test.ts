/** Holds the tree to its architecture. */
import assert from "node:assert/strict";
import { runScript, test } from "./support/mod.ts";

const ROOT = new URL("../", import.meta.url);

function filesIn(folder: string): string[] {
  return [...Deno.readDirSync(new URL(folder, ROOT))].flatMap(({ name, isDirectory }) =>
    isDirectory ? filesIn(`${folder}${name}/`) : name.endsWith(".ts") ? [folder + name] : []
  );
}

const SOURCES = ["mod.ts", ...["ffi/", "core/", "devices/", "cli/"].flatMap(filesIn)].map((file) => {
  const url = new URL(file, ROOT);
  // Examples in comments import the package by its name.
  const code = Deno.readTextFileSync(url).replace(/^\s*\/\*[^]*?\*\/|^\s*\/\/.*/gm, "");
  const statements = code.matchAll(/^(?:import|export)\b[^;"=]*?\bfrom "(.+?)"|^import "(.+?)"|\bimport\("(.+?)"/gm);
  const imports = Array.from(statements, (match) => match[1] ?? match[2] ?? match[3]).map((specifier) =>
    specifier.startsWith(".") ? new URL(specifier, url).href.slice(ROOT.href.length) : specifier
  );
  return { file, code, imports };
});

const LIBRARIES = SOURCES.filter(({ file }) =>
  /^(devices\/[^/]+\/(console\/)?|cli\/frame\/|core\/offload\/vdpa\/)?mod\.ts$/.test(file)
);

/** Checks that the files under `prefix` import only what `allowed` matches. */
function expectImports(prefix: string, allowed: RegExp): void {
  const sources = SOURCES.filter(({ file }) => file.startsWith(prefix));
  assert.ok(sources.some(({ imports }) => imports.length > 0), `No import was found under ${prefix}`);
  const strays = sources.flatMap(({ file, imports }) =>
    imports.filter((target) => !allowed.test(target)).map((target) => `${file} imports ${target}`)
  );
  assert.deepEqual(strays, []);
}

// No pattern admits a bare specifier, since an import map does not travel with a URL import.
test("ffi imports only itself", () => expectImports("ffi/", /^(ffi\/|node:)/));

test("core and mod.ts import only core and ffi", () => {
  expectImports("core/", /^(core\/|ffi\/|node:)/);
  expectImports("mod.ts", /^(core|ffi)\//);
});

test("the protocol reaches nothing of ffi, even indirectly", () => {
  const reached = new Set(filesIn("core/protocol/"));
  for (const name of reached) SOURCES.find(({ file }) => file === name)?.imports.forEach((next) => reached.add(next));
  assert.deepEqual([...reached].filter((file) => !file.startsWith("core/")), []);
});

test("a device imports only itself, the root mod.ts and ffi", () => {
  for (const { name, isDirectory } of Deno.readDirSync(new URL("devices/", ROOT))) {
    if (isDirectory) {
      expectImports(
        `devices/${name}/`,
        new RegExp(`^(devices/${name}/|mod\\.ts$|ffi/|node:|npm:)`),
      );
    }
  }
});

test("what several devices take from ffi is public", () => {
  const takers = new Map<string, Set<string>>();
  for (const { file, code } of SOURCES.filter(({ file }) => file.startsWith("devices/"))) {
    const named = [...code.matchAll(/^import (?:type )?\{([^}]*)\} from "[./]*ffi\//gm)].flatMap(([, list]) =>
      list.split(",")
    );
    const members = [...code.matchAll(/^import \* as (\w+) from "[./]*ffi\//gm)]
      .flatMap(([, space]) => code.match(new RegExp(`(?<=\\b${space}\\.)\\w+`, "g")) ?? []);
    // A constant is a number from Linux's headers, which any program can write down.
    const names = [...named, ...members].map((name) => name.replace("type ", "").trim()).filter((name) =>
      /[a-z]/.test(name)
    );
    for (const name of names) takers.getOrInsert(name, new Set()).add(file.split("/")[1]);
  }
  assert.ok(takers.has("openTapFd"));
  assert.deepEqual([...takers].filter(([, devices]) => devices.size > 1), []);
});

test("no import leads in a circle, not even of types", () => {
  const importsOf = new Map(SOURCES.map(({ file, imports }) => [file, imports]));
  const circles: string[] = [];
  const done = new Set<string>();
  function visit(file: string, path: string[]): void {
    if (path.includes(file)) return void circles.push([...path.slice(path.indexOf(file)), file].join(" → "));
    if (done.has(file)) return;
    for (const next of importsOf.get(file) ?? []) visit(next, [...path, file]);
    done.add(file);
  }
  for (const file of importsOf.keys()) visit(file, []);
  assert.deepEqual(circles, []);
});

test("cli imports nothing of the tests, benchmarks or examples", () => {
  expectImports("cli/", /^(?!tests\/|bench\/|examples\/)/);
});

test("the program frame imports no device, no command's parts and no JSON, which a URL may not serve", () => {
  expectImports("cli/frame/", /^(cli\/frame\/|core\/|ffi\/|mod\.ts$|node:)/);
});

test("only ffi names Deno's native interface", () => {
  const users = SOURCES.filter(({ code }) => /Deno\.(dlopen|Unsafe)/.test(code)).map(({ file }) => file);
  assert.ok(users.includes("ffi/libc/libc.ts"));
  assert.deepEqual(users.filter((file) => !file.startsWith("ffi/")), []);
});

test("importing a library needs no permission and leaves nothing running", async () => {
  const imports = LIBRARIES.map(({ file }) => `import "~/${file}";`).join("\n");
  assert.equal(await runScript(`${imports} console.log("imported");`, { flags: [] }), "imported");
});

test("each library documents all that it exports, and exports each type that it names", async () => {
  for (const { file } of LIBRARIES) {
    const args = ["doc", "--lint", new URL(file, ROOT).pathname];
    const { success, stderr } = await new Deno.Command(Deno.execPath(), { args }).output();
    assert.ok(success, new TextDecoder().decode(stderr));
  }
});
