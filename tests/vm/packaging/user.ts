/** Someone who has Deno, an empty cache and a folder of their own, and nothing of this checkout. */
import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";
import { Frontend } from "../../../mod.ts";
import { execute, startServer, TempDir } from "../harness/mod.ts";

export const ROOT = fileURLToPath(new URL("../../../", import.meta.url));

/** Each back end's flags for a socket at `path`, and how many queues it then says it has. */
export const BACK_ENDS: Record<string, [flags: (path: string) => string[], queues: number]> = {
  vsock: [(path) => ["--socket", `${path}0`, "--uds-path", `${path}.uds`], 3],
  can: [(path) => ["--socket-path", path, "--virtual-bus"], 3],
  gpu: [(path) => ["--socket-path", `${path}0`, "--screenshot", `${path}.png`], 2],
  input: [(path) => ["--socket-path", `${path}0`, "--virtual", "keyboard"], 2],
  // 16 pairs and the control queue.
  net: [(path) => ["--socket-path", `${path}0`, "--pcap", `${path}.pcap`], 33],
  crypto: [(path) => ["--socket-path", `${path}0`], 64],
  console: [(path) => ["--socket-path", path], 4],
  rng: [(path) => ["--socket-path", path], 1],
  gpio: [(path) => ["--socket-path", path, "--device-list", "s8"], 2],
  block: [(path) => ["--socket-path", `${path}0`, "--blk-file", createImage(`${path}.img`), "--num-queues", "4"], 4],
};

function createImage(path: string): string {
  Deno.writeFileSync(path, new Uint8Array(4096));
  return path;
}

export class User extends AsyncDisposableStack {
  readonly dir = this.use(new TempDir());
  /** What comes before any of their commands. */
  readonly shell = [
    ...["env", "-C", this.dir.path, `DENO_DIR=${this.dir.file("cache")}`, "NO_COLOR=1", "DENO_NO_UPDATE_CHECK=1"],
    `PATH=${dirname(Deno.execPath())}:${Deno.env.get("PATH")}`,
  ];
  #count = 0;

  run(...argv: string[]): Promise<string> {
    return execute([...this.shell, ...argv]);
  }

  /** Starts a back end, and has a front end negotiate with it. */
  async tryBackEnd(device: string, command: string[]): Promise<void> {
    const [flags, queues] = BACK_ENDS[device];
    const path = this.dir.file(`s${this.#count++}-`);
    await using child = await startServer(device, [...this.shell, ...command, ...flags(path)], [`${path}0`]);
    {
      using frontend = await Frontend.connect(`${path}0`);
      assert.equal(frontend.queueCount, queues);
    }
    assert.equal((await child.stop()).code, 0, child.report());
  }

  /** Starts a GPU with `--web`, and fetches its page and every module that the page imports. */
  async tryWebConsole(command: string[]): Promise<void> {
    const path = this.dir.file(`s${this.#count++}`);
    await using child = await startServer(
      "gpu",
      [...this.shell, ...command, "--socket-path", path, "--web", "0"],
      [path],
    );
    await child.until("the URL", () => child.stdout.includes("\n"));
    const urls = new Set(["", "main.js", "novnc/LICENSE.txt"].map((name) => child.stdout.trim() + name));
    for (const url of urls) {
      const response = await fetch(url);
      assert.equal(response.status, 200, url);
      for (const [, next] of (await response.text()).matchAll(/\bfrom ["'](\..+?)["']/g)) {
        urls.add(new URL(next, url).href);
      }
    }
    assert.ok([...urls].some((url) => url.endsWith("/zlib/inflate.js")));
    assert.equal((await child.stop()).code, 0, child.report());
  }

  /** Whether Deno has fetched anything from npm. */
  get hasUsedNpm(): boolean {
    return globSync("cache/npm/*/*", { cwd: this.dir.path }).length > 0;
  }

  /** A clone of the working tree as it is now, from a git URL. */
  async clone(): Promise<string> {
    const git = ["git", "-C", "origin", "-c", "user.name=test", "-c", "user.email=test@localhost"];
    const exclusions = ["./.git", "./dist", "./node_modules"].map((name) => `--exclude=${name}`);
    await this.run("tar", "-cf", "tree.tar", "-C", ROOT, ...exclusions, ".");
    await this.run("sh", "-c", "mkdir origin && tar -xf tree.tar -C origin --no-same-owner && git init -q origin");
    await this.run(...git, "add", "-A");
    await this.run(...git, "commit", "-qm", "The tree");
    await this.run("git", "clone", "-q", `file://${this.dir.file("origin")}`, "vhostkit");
    return this.dir.file("vhostkit");
  }

  /** Serves the tree over HTTP, and returns its URL. */
  publish(): string {
    const { addr } = this.use(Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async ({ url }) => {
      const { pathname } = new URL(url);
      const type = pathname.endsWith(".json") ? "application/json" : "application/typescript";
      return new Response(await Deno.readFile(ROOT + pathname), { headers: { "content-type": type } });
    }));
    return `http://127.0.0.1:${addr.port}`;
  }
}
