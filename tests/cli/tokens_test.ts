import assert from "node:assert/strict";
import { parseArgs } from "node:util";
import { tokenize } from "../../cli/frame/tokens.ts";

const FLAGS = { path: { short: "s", value: "PATH" }, verbose: { short: "v" }, size: { value: "N" } };
const OPTIONS = {
  path: { short: "s", type: "string" },
  verbose: { short: "v", type: "boolean" },
  size: { type: "string" },
};
const WORDS = [
  ...["--path", "--path=", "--path=a=b", "--path=a\nb", "--verbose", "--verbose=1", "--size", "--other", "--other=1"],
  ...["-s", "-sa", "-v", "-vs", "-vsa", "-vv", "-x", "-xv", "-1", "--", "-", "", "word", "--toString"],
];

Deno.test("every command line of three arguments is split as node:util splits it", () => {
  for (const args of WORDS.flatMap((a) => WORDS.flatMap((b) => WORDS.map((c) => [a, b, c])))) {
    const { tokens, positionals } = parseArgs({ args, options: OPTIONS, strict: false, tokens: true });
    const given = tokens.filter(({ kind }) => kind === "option")
      .map(({ name, rawName, value, inlineValue }) => ({ name, rawName, value, inlineValue: inlineValue === true }));
    assert.deepEqual(tokenize(args, FLAGS), { given, positionals }, JSON.stringify(args));
  }
});

Deno.test("a short flag may have = before its value, as in rust-vmm", () => {
  assert.deepEqual(tokenize(["-s=a=b", "-s=", "-vs==a"], FLAGS).given.map(({ value }) => value), [
    "a=b",
    "",
    undefined,
    "=a",
  ]);
});
