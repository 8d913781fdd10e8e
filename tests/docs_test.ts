import assert from "node:assert/strict";
import { existsSync, globSync } from "node:fs";
import { FEATURE_NAMES, PROTOCOL_FEATURE_NAMES } from "../core/protocol/features.ts";
import { BACKEND_REQUESTS, REQUESTS } from "../core/protocol/requests.ts";

const page = Deno.readTextFileSync(new URL("../docs/protocol.md", import.meta.url));

function rowsUnder(heading) {
  const section = page.split(`\n## ${heading}\n`)[1].split("\n## ")[0];
  return [...section.matchAll(/^\| (\d+) +\| (\w+) /gm)].map(([, number, name]) => [number, name]);
}

Deno.test("the protocol page has a row for every request and feature bit", () => {
  const numbered = (table) => Object.entries(table).map(([name, { code }]) => [String(code), name]);
  assert.deepEqual(rowsUnder("Requests"), numbered(REQUESTS));
  assert.deepEqual(rowsUnder("Back-end requests"), numbered(BACKEND_REQUESTS));
  assert.deepEqual(rowsUnder("Protocol features"), Object.entries(PROTOCOL_FEATURE_NAMES));
  assert.deepEqual(rowsUnder("Features"), Object.entries(FEATURE_NAMES));
});

const proseOf = (url) => Deno.readTextFileSync(url).replace(/^```[^]*?^```/gm, "");

/** The anchors that GitHub makes of a page's headings. */
function anchorsOf(url) {
  return [...proseOf(url).matchAll(/^#+ (.+)/gm)]
    .map(([, heading]) => `#${heading.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-")}`);
}

Deno.test("every relative link and anchor in the README, the primers and the docs resolves", () => {
  const root = new URL("../", import.meta.url);
  const pages = [...Deno.readDirSync(new URL("docs", root))].map(({ name }) => `docs/${name}`);
  const broken = [];
  const primers = globSync("{cli,core,devices,ffi}/**/README.md", { cwd: root });
  assert.ok(primers.length > 0);
  for (const path of ["README.md", ...primers, ...pages.filter((path) => path.endsWith(".md"))]) {
    const source = new URL(path, root);
    for (const [, link] of proseOf(source).matchAll(/\]\(([^)]+)\)/g)) {
      const target = new URL(link, source);
      if (target.protocol !== "file:") continue;
      if (!existsSync(target) || target.hash && !anchorsOf(target).includes(target.hash)) {
        broken.push(`${path}: ${link}`);
      }
    }
  }
  assert.deepEqual(broken, []);
});
