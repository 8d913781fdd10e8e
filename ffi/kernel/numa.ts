import { addressOf, libc } from "../libc/libc.ts";

const SYS_GET_MEMPOLICY = Deno.build.arch === "x86_64" ? 239n : 236n;
const MPOL_F_NODE_AND_ADDR = 3n;

/** The NUMA node of the page at `address`, or `undefined` if the kernel does not say. */
export function numaNodeAt(address: number): number | undefined {
  const node = new Uint8Array(4);
  const result = libc().syscall(SYS_GET_MEMPOLICY, addressOf(node), 0n, 0n, BigInt(address), MPOL_F_NODE_AND_ADDR);
  return result === 0 ? new DataView(node.buffer).getInt32(0, true) : undefined;
}
