/** Throws a `TypeError` that names the argument and its type, unless that is the `wanted` one. */
export function expectType(name: string, value: unknown, wanted: "string" | "object" | "array" | "function"): void {
  const type = Array.isArray(value) ? "array" : value === null ? "null" : typeof value;
  if (type !== wanted) throw new TypeError(`Cannot use \`${name}\`: its type must be ${wanted}, not ${type}`);
}
