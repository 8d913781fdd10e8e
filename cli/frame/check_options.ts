/** Checks what a programmer gives to `runBackend`. Each error names the option and what was wrong with it. */
import { checkType } from "../../core/arguments.ts";
import { unknown } from "./args.ts";
import type { BackendOptions } from "./backend.ts";
import { COMMON_FLAGS, VDUSE_FLAG } from "./common_flags.ts";
import { type Flag, type Flags, rangeOf } from "./flags.ts";
import { PROGRAM_FLAGS } from "./program.ts";

const ACTION = "run a back end";

/** A test of a value, and the words that complete "must be …". */
type Rule = readonly [test: (value: unknown) => boolean, wanted: string];

const isString = (value: unknown) => typeof value === "string";
const STRING: Rule = [(value) => isString(value) && value !== "", "a string that is not empty"];
const STRINGS: Rule = [(value) => Array.isArray(value) && value.every(isString), "an array of strings"];
const BOOLEAN: Rule = [(value) => typeof value === "boolean", "a boolean"];
const FUNCTION: Rule = [(value) => typeof value === "function", "a function"];
const OBJECT: Rule = [(value) => typeof value === "object" && value !== null && !Array.isArray(value), "an object"];

const OPTION_RULES: Record<keyof BackendOptions<Flags>, Rule> = {
  name: STRING,
  version: STRING,
  summary: STRING,
  usage: STRINGS,
  example: STRING,
  flags: OBJECT,
  positionals: STRINGS,
  capabilities: OBJECT,
  vduse: BOOLEAN,
  clientWarning: STRING,
  maxBlockingWaitMs: wholeNumber(1, 1000),
  qemuDevice: FUNCTION,
  device: FUNCTION,
  start: FUNCTION,
};

const FLAG_RULES: Record<keyof Flag, Rule> = {
  help: STRING,
  value: STRING,
  short: [(value) => isString(value) && /^[a-z]$/i.test(value), "one letter"],
  range: [
    (value) =>
      Array.isArray(value) && value.length === 2 && value.every(Number.isSafeInteger)
      && value[0] >= 0 && value[0] <= value[1],
    "[min, max], two whole numbers from 0 up",
  ],
  choices: [
    (value) => Array.isArray(value) && value.length > 0 && value.every((c) => isString(c) && c === c.toLowerCase()),
    "an array of strings in lower case",
  ],
  default: [(value) => isString(value) || typeof value === "number", "a string or a number"],
  required: BOOLEAN,
  repeatable: BOOLEAN,
  excludes: STRINGS,
};

/** Pairs of members that contradict each other. */
const FLAG_CONFLICTS = [["default", "required"], ["default", "repeatable"], ["choices", "range"]] as const;

export function checkOptions<F extends Flags>(options: BackendOptions<F>, args: readonly string[]): void {
  checkMembers("options", options, OPTION_RULES, "name");
  check("args", args, STRINGS);
  if (!options.device === !options.start) refuse("exactly one of `device` and `start` is required");
  const own: Flags = options.flags ?? {};
  for (const [name, flag] of Object.entries(own)) checkFlag(name, flag);

  if (options.vduse && own.vduse) refuse("`flags.vduse` cannot be declared, because the option `vduse` adds it");

  const all: Flags = { ...PROGRAM_FLAGS, ...COMMON_FLAGS, ...options.vduse && { vduse: VDUSE_FLAG }, ...own };
  const checkNames = (path: string, names: readonly string[] = []) => {
    const stray = names.find((name) => !Object.hasOwn(all, name));
    if (stray !== undefined) refuse(`in \`${path}\`: ${unknown("flag", stray, Object.keys(all))}`);
  };
  checkNames("positionals", options.positionals);
  const aSwitch = options.positionals?.find((name) => !all[name].value);
  if (aSwitch) refuse(`in \`positionals\`: --${aSwitch} takes no value`);
  for (const [name, { short, excludes }] of Object.entries(own)) {
    checkNames(`flags.${name}.excludes`, excludes);
    const other = short && Object.keys(all).find((other) => other !== name && all[other].short === short);
    if (other) refuse(`-${short} stands for both --${name} and --${other}`);
  }
}

function checkFlag(name: string, flag: Flag): void {
  const path = `flags.${name}`;
  if (!/^[a-z\d][\w-]*$/i.test(name)) refuse(`the name of \`${path}\` must be like max-size, with no leading dashes`);
  if (Object.hasOwn(PROGRAM_FLAGS, name)) refuse(`\`${path}\` cannot be declared, because every program has it`);
  checkMembers(path, flag, FLAG_RULES, "help");

  const has = (key: keyof Flag) => flag[key] !== undefined && flag[key] !== false;
  for (const key of ["range", "choices", "default", "required", "repeatable"] as const) {
    if (has(key) && !flag.value) refuse(`\`${path}\` has \`${key}\`, so it needs \`value\``);
  }
  for (const [a, b] of FLAG_CONFLICTS) {
    if (has(a) && has(b)) refuse(`\`${path}\` cannot have both \`${a}\` and \`${b}\``);
  }
  if (flag.choices && flag.value === "N") refuse(`\`${path}\` has \`choices\`, so its value cannot be called N`);
  if (has("default")) check(`${path}.default`, flag.default, ruleForValue(flag));
  if (Object.hasOwn(COMMON_FLAGS, name)) checkRedeclared(name, flag);
}

function ruleForValue(flag: Flag): Rule {
  const { choices } = flag;
  if (choices) return [(value) => choices.includes(value as string), `one of ${choices.join(", ")}`];
  const range = rangeOf(flag);
  return range ? wholeNumber(...range) : [isString, "a string"];
}

function wholeNumber(min: number, max: number): Rule {
  const inRange = (value: unknown) => Number.isInteger(value) && Number(value) >= min && Number(value) <= max;
  return [inRange, `a whole number from ${min} to ${max}`];
}

/** The frame reads the common flags itself, so their values must keep their types. */
function checkRedeclared(name: string, flag: Flag): void {
  const kindOf = (flag: Flag) => !flag.value ? "a switch" : rangeOf(flag) ? "a whole number" : "a string";
  const kind = kindOf((COMMON_FLAGS as Flags)[name]);
  if (kindOf(flag) !== kind) refuse(`\`flags.${name}\` must be ${kind}, as the common flag is`);
  if (flag.choices) refuse(`\`flags.${name}\` cannot have \`choices\`, because it is a common flag`);
  if (flag.repeatable && name !== "socket-path" && name !== "fd") refuse(`\`flags.${name}\` cannot be repeatable`);
}

function checkMembers(path: string, object: object, rules: Record<string, Rule>, required: string): void {
  check(path, object, OBJECT);
  for (const [key, value] of Object.entries({ [required]: undefined, ...object })) {
    if (!Object.hasOwn(rules, key)) refuse(`in \`${path}\`: ${unknown("member", key, Object.keys(rules))}`);
    if (value !== undefined || key === required) check(path === "options" ? key : `${path}.${key}`, value, rules[key]);
  }
}

function check(path: string, value: unknown, [test, wanted]: Rule): void {
  checkType(ACTION, path, value, test(value), wanted);
}

function refuse(reason: string): never {
  throw new TypeError(`Cannot ${ACTION}: ${reason}`);
}
