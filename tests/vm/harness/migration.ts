/** Live migration between two QEMU processes. */
import type { Stack } from "./apt.ts";
import { startQemu } from "./qemu.ts";
import type { Qmp } from "./qmp.ts";
import { TempDir } from "./temp_dir.ts";
import { until } from "./wait.ts";

/** The part of QEMU's `MigrationInfo` that shows how a migration went. */
export interface MigrationInfo {
  status: string;
  "error-desc"?: string;
  ram: { "dirty-sync-count": number; "postcopy-requests": number; transferred: number };
}

/** So slow that precopy cannot finish before the switch to postcopy, which this limit does not apply to. */
const PRECOPY_BYTES_PER_SECOND_BEFORE_POSTCOPY = 1 << 20;
/** QEMU's default of 128 MiB/s can be less than a busy guest dirties. */
const PRECOPY_BYTES_PER_SECOND = 2 ** 34;

/** Moves the guest to `target`, which was started with `-incoming defer`. Resolves once it runs there. */
export async function migrate(source: Qmp, target: Qmp, postcopy: boolean): Promise<MigrationInfo> {
  using dir = new TempDir();
  const uri = `unix:${dir.file("migration")}`;
  for (const qmp of [source, target]) await allowPostcopy(qmp, postcopy);
  await source.execute("migrate-set-parameters", {
    "max-bandwidth": postcopy ? PRECOPY_BYTES_PER_SECOND_BEFORE_POSTCOPY : PRECOPY_BYTES_PER_SECOND,
  });
  await target.execute("migrate-incoming", { uri });
  await source.execute("migrate", { uri });
  if (postcopy) await source.execute("migrate-start-postcopy");

  await until("the migration to complete", async () => await completed(source) && await completed(target));
  await until("the guest to run", async () => (await target.execute<{ running: boolean }>("query-status")).running);
  return await source.execute<MigrationInfo>("query-migrate");
}

/** QEMU's reason, if it cannot receive a guest by postcopy here. Most hosts grant userfaultfd only to root. */
export async function whyNoPostcopy(stack: Stack): Promise<string | undefined> {
  await using qemu = await startQemu(stack, 16, ["-incoming", "defer"]);
  return await allowPostcopy(qemu.qmp, true).then(() => undefined, (error: Error) => error.message);
}

function allowPostcopy(qmp: Qmp, state: boolean): Promise<unknown> {
  return qmp.execute("migrate-set-capabilities", { capabilities: [{ capability: "postcopy-ram", state }] });
}

async function completed(qmp: Qmp): Promise<boolean> {
  const info = await qmp.execute<MigrationInfo>("query-migrate");
  if (info.status === "failed" || info.status === "postcopy-paused") {
    throw new Error(`its status is ${info.status} (${info["error-desc"] ?? "no reason given"})`);
  }
  return info.status === "completed";
}
