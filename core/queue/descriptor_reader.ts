import { GuestError } from "../errors.ts";
import { type AddressSpace, VHOST_ACCESS_RO } from "../memory/address_space.ts";
import type { Element } from "./element.ts";
import { DESCRIPTOR_LENGTH, DESCRIPTOR_SIZE, VIRTQ_DESC_F_WRITE } from "./layout.ts";

/** The most descriptors in a chain or in an indirect table, as in QEMU. */
export const MAX_CHAIN_DESCRIPTORS = 1024;

/** For an indirect table that is not in one piece. */
const tableCopy = new Uint8Array(MAX_CHAIN_DESCRIPTORS * DESCRIPTOR_SIZE);
const tableCopyView = new DataView(tableCopy.buffer);

/**
 * The part of reading a chain that both ring layouts share. The guest can change a descriptor at any moment, so each
 * field is read exactly once.
 */
export class DescriptorReader {
  readonly space: AddressSpace;
  /** The indirect table that {@link openTable} found. A `DataView`, since a table may have any alignment. */
  table: DataView = tableCopyView;
  tableOffset = 0;

  constructor(space: AddressSpace) {
    this.space = space;
  }

  /** Adds the memory of the descriptor at `at` to `element`. */
  append(element: Element, view: DataView, at: number, flags: number): void {
    element.begin((flags & VIRTQ_DESC_F_WRITE) !== 0);
    element.appendRange(this.space, addressAt(view, at), view.getUint32(at + DESCRIPTOR_LENGTH, true));
  }

  /** Finds the table that the descriptor at `at` points to, and returns its count of entries. */
  openTable(view: DataView, at: number): number {
    const address = addressAt(view, at);
    const length = view.getUint32(at + DESCRIPTOR_LENGTH, true);
    if (length === 0 || length % DESCRIPTOR_SIZE !== 0 || length > tableCopy.length) {
      throw new GuestError(`an indirect table of ${length} bytes is not 1 to ${MAX_CHAIN_DESCRIPTORS} descriptors`);
    }
    const window = this.space.resolve(address, VHOST_ACCESS_RO);
    if (length <= window.end - address) {
      this.table = window.region.view;
      this.tableOffset = address + window.delta;
    } else {
      this.#copyTable(address, length);
    }
    return length / DESCRIPTOR_SIZE;
  }

  #copyTable(address: number, length: number): void {
    for (let copied = 0; copied < length;) {
      const { region, delta, end } = this.space.resolve(address + copied, VHOST_ACCESS_RO);
      const span = Math.min(length - copied, end - address - copied);
      const offset = address + copied + delta;
      tableCopy.set(region.bytes.subarray(offset, offset + span), copied);
      copied += span;
    }
    this.table = tableCopyView;
    this.tableOffset = 0;
  }
}

/** An address from 2^53 up is rounded, but stays up there, where nothing is mapped. */
function addressAt(view: DataView, at: number): number {
  return view.getUint32(at, true) + view.getUint32(at + 4, true) * 2 ** 32;
}
