/**
 * Pins what users may rely on: each exported name with its bases and members, and each flag. They stand in `surface.txt`. A line
 * there may gain a word, and the file a line. To take one away breaks somebody's program.
 */
import assert from "node:assert/strict";
import { backendProgram } from "../cli/frame/run_backend.ts";
import { DEVICES, output, ROOT } from "../cli/packaging/executables.ts";
import manifest from "../deno.json" with { type: "json" };

function membersOf({ def }) {
  const { properties = [], methods = [], constructors = [] } = def.tsType?.kind === "typeLiteral"
    ? def.tsType.value
    : def;
  return [...constructors, ...properties, ...methods]
    .filter(({ accessibility }) => accessibility === undefined || accessibility === "public")
    .map(({ name, optional }) => optional ? `${name}?` : name);
}

/** An interface promises the members of those that it extends as well. */
function basesOf({ kind, def }) {
  return kind === "interface" ? (def.extends ?? []).map(({ repr }) => `<${repr}`) : [];
}

async function exportsOf(file) {
  const [{ symbols }] = Object.values(JSON.parse(await output(Deno.execPath(), "doc", "--json", ROOT + file)).nodes);
  return symbols.map(({ name, declarations }) => {
    // What a device's library passes on from the root is pinned there.
    const own = declarations.filter(({ location }) =>
      file === "./mod.ts" || /\/(devices|cli\/frame)\//.test(location.filename)
    );
    return [name, ...own.flatMap(basesOf), ...[...new Set(own.flatMap(membersOf))].sort()].join(" ");
  }).sort();
}

async function flagsOf(command) {
  const { [command]: program } = await import(`../cli/${command}.ts`);
  const { flags } = DEVICES.includes(command) ? backendProgram(program) : program;
  return Object.entries(flags).map(([name, { short, value }]) =>
    [`--${name}`, short && `-${short}`, value && "VALUE"].filter(Boolean).join(" ")
  ).sort();
}

const pinned = new Map(
  Deno.readTextFileSync(`${ROOT}tests/surface.txt`).split(/^## /m).slice(1).map((section) => {
    const [heading, ...lines] = section.trim().split("\n");
    return [heading, lines];
  }),
);

Deno.test("the exported names and the flags are the pinned ones", async () => {
  const found = new Map();
  for (const [name, file] of Object.entries(manifest.exports)) found.set(`${name} = ${file}`, await exportsOf(file));
  for (const command of [...DEVICES, "probe"]) found.set(`vhostkit ${command}`, await flagsOf(command));
  assert.deepEqual(found, pinned);
});
