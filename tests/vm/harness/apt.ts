/** Downloads Debian packages with a private apt state. It installs nothing and needs no root. */
import { cacheDir } from "./cache.ts";
import { execute } from "./child.ts";

/** "stable" is Debian 12, with QEMU 7.2 and Linux 6.1. "sid" has current versions of both. */
export type Stack = "stable" | "sid";
/** As Debian names them. */
type Architecture = "amd64" | "arm64";

const SUITES: Record<Stack, string> = { stable: "bookworm", sid: "sid" };
const KEYRING = "/usr/share/keyrings/debian-archive-keyring.gpg";
const DOWNLOAD_TIMEOUT_MS = 15 * 60_000;

/** The mirror cannot be reached, or does not have what was asked for. */
export class FetchError extends Error {
  override name = "FetchError";
}

/** The packages of one stack. Use it only while filling a cache folder, because the cache's lock guards its state. */
export class Apt {
  static readonly #opened = new Map<string, Promise<Apt>>();
  readonly #stack: Stack;
  readonly #architecture: Architecture;
  readonly #state: string;

  private constructor(stack: Stack, architecture: Architecture) {
    this.#stack = stack;
    this.#architecture = architecture;
    this.#state = `${cacheDir()}/apt-${stack}${architecture === "amd64" ? "" : `-${architecture}`}`;
  }

  /** Refreshes the package list once per run: a mirror drops a file as soon as a newer version replaces it. */
  static open(stack: Stack, architecture: Architecture = "amd64"): Promise<Apt> {
    const key = `${stack} ${architecture}`;
    if (!Apt.#opened.has(key)) Apt.#opened.set(key, new Apt(stack, architecture).#update());
    return Apt.#opened.get(key)!;
  }

  /** The packages that `name` depends on directly and that match `pattern`. */
  async dependencies(name: string, pattern: RegExp): Promise<string[]> {
    const listing = await this.#run("apt-cache", ["depends", name]);
    return [...listing.matchAll(/Depends: (\S+)/g)].map((match) => match[1]).filter((name) => pattern.test(name));
  }

  /** These packages and all that they need. */
  async closure(names: readonly string[]): Promise<string[]> {
    const plan = await this.#run("apt-get", ["--simulate", "--no-install-recommends", "install", ...names]);
    return [...plan.matchAll(/^Inst (\S+)/gm)].map((match) => match[1]);
  }

  /** Unpacks exactly these packages into `root`, and lists their versions in its file `packages`. */
  async unpack(names: readonly string[], root: string): Promise<void> {
    const downloads = `${root}/downloads`;
    await Deno.mkdir(downloads);
    await this.#run("apt-get", ["download", ...names], downloads);
    const files = [...Deno.readDirSync(downloads)].map((entry) => entry.name).sort();
    for (const file of files) await execute(["dpkg", "-x", `${downloads}/${file}`, root]);
    await Deno.writeTextFile(`${root}/packages`, files.join("\n") + "\n");
    await Deno.remove(downloads, { recursive: true });
  }

  async #update(): Promise<Apt> {
    const state = this.#state;
    for (const folder of ["empty", "lists/partial", "cache/archives/partial"]) {
      await Deno.mkdir(`${state}/${folder}`, { recursive: true });
    }
    // With no package counted as installed, a closure goes all the way down to libc.
    await Deno.writeTextFile(`${state}/status`, "");
    await Deno.writeTextFile(
      `${state}/sources.list`,
      `deb [arch=${this.#architecture} signed-by=${KEYRING}] ${await hostMirror()} ${SUITES[this.#stack]} main\n`,
    );
    // This is read after the host's settings, so its proxy still applies. Its hooks would act on the host's state.
    await Deno.writeTextFile(
      `${state}/apt.conf`,
      `Dir::Etc::SourceList "${state}/sources.list";
Dir::Etc::SourceParts "${state}/empty";
Dir::Etc::Preferences "${state}/empty/preferences";
Dir::Etc::PreferencesParts "${state}/empty";
Dir::State "${state}";
Dir::State::Lists "${state}/lists";
Dir::State::status "${state}/status";
Dir::Cache "${state}/cache";
Dir::Log "${state}";
APT::Architecture "${this.#architecture}";
APT::Default-Release "";
APT::Sandbox::User "root";
Acquire::Languages "none";
Acquire::Retries "2";
#clear APT::Update::Pre-Invoke;
#clear APT::Update::Post-Invoke;
#clear APT::Update::Post-Invoke-Success;
`,
    );
    await this.#run("apt-get", ["--error-on=any", "update"]);
    return this;
  }

  async #run(tool: string, args: string[], cwd?: string): Promise<string> {
    try {
      return await execute([tool, "-c", `${this.#state}/apt.conf`, ...args], { cwd, timeoutMs: DOWNLOAD_TIMEOUT_MS });
    } catch (cause) {
      const reason = String(cause).match(/^E: (.*)/m)?.[1] ?? "apt failed";
      throw new FetchError(`Cannot fetch from Debian ${SUITES[this.#stack]}: ${reason}`, { cause });
    }
  }
}

async function hostMirror(): Promise<string> {
  const [mirror] = (await execute(["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"])).split("\n");
  if (!mirror) throw new FetchError("Cannot fetch packages: apt knows no Debian mirror; run apt-get update");
  return mirror;
}
