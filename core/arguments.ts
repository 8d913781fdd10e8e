/** Checks of what a program passes in. Each error names the argument and what was wrong with it. */

/**
 * Unless `isRight`, throws a `TypeError` that names an argument and what it is, such as
 * ``Cannot serve: `fd` must be a whole number, not the string "3"``.
 *
 * @param action Completes "Cannot …".
 * @param wanted Completes "must be …".
 */
export function checkType(action: string, name: string, value: unknown, isRight: boolean, wanted: string): void {
  if (!isRight) throw new TypeError(`Cannot ${action}: \`${name}\` must be ${wanted}, not ${describe(value)}`);
}

function describe(value: unknown): string {
  if (value === undefined || value === null) return String(value);
  if (typeof value === "function") return "a function";
  if (typeof value === "object") return `an object of class ${value.constructor?.name ?? "Object"}`;
  return `the ${typeof value} ${Deno.inspect(value, { strAbbreviateSize: 40 })}`;
}

/**
 * Returns the value of an option, or throws a `RangeError` that names it unless it is a whole number in the range.
 *
 * @param what Completes "Cannot use …", such as `"MTU"`.
 */
export function checkRange(what: string, value: number, least: number, most: number): number {
  if (Number.isInteger(value) && value >= least && value <= most) return value;
  throw new RangeError(`Cannot use ${what} ${value}: it must be a whole number from ${least} to ${most}`);
}
