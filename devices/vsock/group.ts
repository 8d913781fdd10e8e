import type { Guest } from "./guest.ts";

const members = new WeakMap<VsockGroup, Map<number, Guest>>();

/** Guests that are given the same group can connect to each other by CID. */
export class VsockGroup {
  /** The name that error messages use. Two groups with the same name are still separate. */
  readonly name: string;

  /** Creates an empty group. */
  constructor(name = "default") {
    this.name = name;
    members.set(this, new Map());
  }
}

/** Adds `guest` to each group until the result is disposed of. */
export function joinGroups(guest: Guest, groups: readonly VsockGroup[]): Disposable {
  using stack = new DisposableStack();
  for (const group of new Set(groups)) {
    const guests = members.get(group);
    if (!guests) throw new TypeError("Cannot join a group that is not a VsockGroup");
    if (guests.has(guest.cid)) throw new RangeError(`Cannot use CID ${guest.cid}: group ${group.name} has it already`);
    guests.set(guest.cid, guest);
    stack.defer(() => guests.delete(guest.cid));
  }
  return stack.move();
}

export function findMember(groups: readonly VsockGroup[], cid: number): Guest | undefined {
  return groups.map((group) => members.get(group)!.get(cid)).find(Boolean);
}
