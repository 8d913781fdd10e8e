import { FileIo } from "../../mod.ts";

const probe = new FileIo();
await probe[Symbol.asyncDispose]();

/** Each engine, with the reason to skip its tests. Containers often forbid io_uring. */
export const ENGINES = [["io_uring", probe.fallbackReason?.message], ["threads", undefined]] as const;
export const WHY_NO_IO_URING = ENGINES[0][1];
