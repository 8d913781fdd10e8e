import assert from "node:assert/strict";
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
