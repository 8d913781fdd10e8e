/** Flags, --vm and --config are only read here. Nothing is served, so forwarding opens no AF_VSOCK socket. */
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { UsageError } from "../../cli/frame/mod.ts";
import { vsock } from "../../cli/vsock.ts";
import { readGuests } from "../../cli/vsock/settings.ts";
import { tempDir } from "../support/mod.ts";
import { flagsOf, parseFlags } from "./command_line.ts";

/** Settings that are left out do not show. */
async function read(line) {
  const argv = Array.isArray(line) ? line : line.split(" ").filter(Boolean);
  return JSON.parse(JSON.stringify(await readGuests(parseFlags(vsock, argv))));
}

async function readFile(contents) {
  using dir = tempDir();
  Deno.writeFileSync(dir.join("c.yaml"), Buffer.from(contents));
  return await read(["--config", dir.join("c.yaml")]);
}

const usageError = (expression) => (error) => (assert.match(error.message, expression), error instanceof UsageError);

const PLAIN = { address: { socketPath: "s" }, guestCid: 3, udsPath: "u", groups: ["default"] };
const FULL = { ...PLAIN, guestCid: 7, txBufferSize: 4096, maxQueueSize: 256, groups: ["a", "b"] };
const FORWARDING = {
  address: { socketPath: "s" },
  guestCid: 3,
  forwardCid: 1,
  forwardListen: [9001, 9002],
  groups: ["default"],
};

for (
  const [line, guest] of [
    ["--socket s --uds-path u", PLAIN],
    ["--socket-path=s --uds-path=u", PLAIN],
    ["--socket s --uds-path u --guest-cid 7 --tx-buffer-size 4096 --queue-size 256 --groups a+b", FULL],
    ["--socket=s --uds-path=u --guest-cid=7 --tx-buffer-size=0x1000 --queue-size=256 --groups=a+b", FULL],
    ["--socket s --forward-cid 1 --forward-listen 9001+9002", FORWARDING],
    ["--vm socket=s,uds-path=u", PLAIN],
    ["--vm socket=s,uds-path=u,guest-cid=7,tx-buffer-size=4096,queue-size=256,groups=a+b", FULL],
    ["--vm=socket=s,uds_path=u,guest_cid=7,tx_buffer_size=4096,queue_size=256,groups=a+b", FULL],
    ["--vm socket=s,forward_cid=1,forward-listen=9001+9002", FORWARDING],
    ["--vm socket=s,uds-path=a=b", { ...PLAIN, udsPath: "a=b" }],
    ["--socket s --uds-path u --guest-cid 4294967294", { ...PLAIN, guestCid: 4294967294 }],
  ]
) Deno.test(`${line} is read`, async () => assert.deepEqual(await read(line), [guest]));

/** The three guests that vhost-device-vsock's README describes, which mixes `-` and `_` in its file. */
const THREE_GUESTS = `vms:
    - guest_cid: 3
      socket: /tmp/vhost3.socket
      uds_path: /tmp/vm3.vsock
      tx_buffer_size: 65536
      queue_size: 1024
      groups: group1+groupA
    - guest_cid: 4
      socket: /tmp/vhost4.socket
      uds_path: /tmp/vm4.vsock
      tx_buffer_size: 32768
      queue_size: 256
      groups: group2+groupB
    - guest_cid: 5
      socket: /tmp/vhost5.socket
      forward-cid: 1
      forward-listen: 9001+9002
      tx_buffer_size: 32768
      queue_size: 1024
`;

Deno.test("vhost-device-vsock's example means the same as a file and as --vm flags", async () => {
  const guest = (guestCid, settings) => ({
    address: { socketPath: `/tmp/vhost${guestCid}.socket` },
    guestCid,
    ...settings,
  });
  const expected = [
    guest(3, { udsPath: "/tmp/vm3.vsock", txBufferSize: 65536, maxQueueSize: 1024, groups: ["group1", "groupA"] }),
    guest(4, { udsPath: "/tmp/vm4.vsock", txBufferSize: 32768, maxQueueSize: 256, groups: ["group2", "groupB"] }),
    guest(5, {
      forwardCid: 1,
      forwardListen: [9001, 9002],
      txBufferSize: 32768,
      maxQueueSize: 1024,
      groups: ["default"],
    }),
  ];
  assert.deepEqual(await readFile(THREE_GUESTS), expected);
  const asFlag = (entry) => ["--vm", entry.trim().replaceAll(": ", "=").replace(/\s+/g, ",")];
  assert.deepEqual(await read(THREE_GUESTS.split(" - ").slice(1).flatMap(asFlag)), expected);
});

const FILE = "vms:\n  - socket: s\n    uds_path: ü\n";

for (
  const [name, contents] of Object.entries({
    "a byte-order mark": `\ufeff${FILE}`,
    "CRLF": FILE.replaceAll("\n", "\r\n"),
    "UTF-16LE": Buffer.from(`\ufeff${FILE}`, "utf16le"),
    "UTF-16LE with no mark": Buffer.from(FILE, "utf16le"),
    "UTF-16BE": Buffer.from(`\ufeff${FILE}`, "utf16le").swap16(),
    "a version, comments and a document marker": `---\n# guests\nversion: 1\n${FILE}`,
    "nulls": `${FILE}    forward_listen:\n    forward_cid: null\n    queue_size: ~\n`,
    "a quoted number": `${FILE}    guest_cid: "3"\n`,
    "- for _ in a key": FILE.replace("uds_path", "uds-path"),
    "all that Windows does at once": Buffer.from(
      `\ufeffversion: "1"\n${FILE}    guest-cid: '3' \n`.replaceAll("\n", "\r\n"),
      "utf16le",
    ),
    "JSON": "{\"vms\": [{\"socket\": \"s\", \"uds_path\": \"ü\", \"guest_cid\": 3}]}",
  })
) {
  Deno.test(`a file with ${name} is read`, async () =>
    assert.deepEqual(await readFile(contents), [{ ...PLAIN, udsPath: "ü" }]));
}

Deno.test("a file of over 4 MiB is refused, even one with no end", () =>
  assert.rejects(read("--config /dev/zero"), /it has more than 4194304 bytes/));

const EMPTY_VALUES = ["", "~", "null", "''", "' '"];

Deno.test("guests whose groups are left empty are in no group", async () => {
  for (const empty of [...EMPTY_VALUES, "[]", "[~]", "['']", "+"]) {
    const guest = (cid) => `  - {guest_cid: ${cid}, socket: s${cid}, uds_path: u${cid}, groups: ${empty} }\n`;
    assert.deepEqual((await readFile(`vms:\n${guest(3)}${guest(4)}`)).map(({ groups }) => groups), [[], []], empty);
    assert.deepEqual((await readFile(`${FILE}    groups: ${empty}\n`))[0].groups, [], empty);
  }
});

Deno.test("an empty value in a file is a mistake where it cannot mean none", async () => {
  for (const empty of EMPTY_VALUES) {
    for (const key of ["guest_cid", "tx_buffer_size"]) {
      await assert.rejects(readFile(`${FILE}    ${key}: ${empty}`), usageError(RegExp(`guest 1: ${key} is empty`)));
    }
    await assert.rejects(readFile(FILE.replace(": s", `: ${empty}`)), usageError(/socket is required/));
    await assert.rejects(readFile(FILE.replace("ü", empty)), usageError(/Exactly one of uds_path and forward_cid/));
    await assert.rejects(readFile(`version: ${empty}\n${FILE}`), usageError(/version/i));
  }
});

Deno.test("an empty or blank value of any flag or key of --vm is a mistake", async () => {
  for (const [name] of Object.entries(flagsOf(vsock)).filter(([, { value }]) => value)) {
    for (const empty of ["", " "]) {
      await assert.rejects(read([`--${name}`, empty]), usageError(RegExp(`^--${name} needs a value`)));
      await assert.rejects(read([`--${name}=${empty}`]), usageError(RegExp(`^--${name} needs a value`)));
      await assert.rejects(read(["--vm", `${name}=${empty},socket=s`]), usageError(/is not of the form key=value/));
    }
  }
});

Deno.test("the file in the first release's manual is read", async () => {
  const file = `version: 1 # The file's format. It may be left out.
vms:
  - guest_cid: 3
    socket: /tmp/vhost3.sock
    uds_path: /tmp/vm3.vsock
    groups: build+test
  - guest_cid: 4
    socket: /tmp/vhost4.sock
    forward_cid: 1
    forward_listen: 9001+9002
`;
  assert.deepEqual(await readFile(file), [
    { address: { socketPath: "/tmp/vhost3.sock" }, guestCid: 3, udsPath: "/tmp/vm3.vsock", groups: ["build", "test"] },
    { ...FORWARDING, address: { socketPath: "/tmp/vhost4.sock" }, guestCid: 4 },
  ]);
});

Deno.test("a YAML list stands for one joined with +", async () => {
  assert.deepEqual((await readFile(`${FILE}    groups: [a, b]`))[0].groups, ["a", "b"]);
  assert.deepEqual((await readFile(`${FILE}    groups: []`))[0].groups, []);
  assert.deepEqual(await readFile("vms: [{socket: s, forward_cid: 1, forward_listen: [9001, 9002]}]"), [FORWARDING]);
});

for (
  const [line, message] of [
    ["", /^One of --socket, --fd, --vm and --config is required/],
    ["--socket s", /^Exactly one of --uds-path and --forward-cid/],
    ["--socket s --uds-path u --forward-cid 1", /^Exactly one of --uds-path and --forward-cid/],
    ["--socket s --uds-path u --forward-listen 1", /^--forward-listen needs --forward-cid/],
    ["--socket s --forward-cid 1 --forward-listen 1+x", /^--forward-listen must be a whole number .* not "x"/],
    ["--socket s --forward-cid 1 --forward-listen 1+1", /^Port 1 is used twice/],
    ...["0", "1", "2", "4294967295", "3.0", "-3", "1e1"].map((cid) => [
      `--socket s --uds-path u --guest-cid ${cid}`,
      /^--guest-cid must be a whole number from 3 to 4294967294/,
    ]),
    ["--socket s --uds-path u --tx-buffer-size 64K", /^--tx-buffer-size must be a whole number from 1 to 16777216/],
    ["--socket s --uds-path u --queue-size 32769", /^--queue-size must be a whole number from 1 to 32768/],
    ["--socket s --uds-path s", /^Path s is used twice/],
    ["--socket s --socket t", /^--socket is given twice/],
    ["--socket --uds-path u", /^--socket needs a value: PATH/],
    ["--socket=", /^--socket needs a value/],
    ["--client=yes", /^--client takes no value/],
    ["--sokcet s", /^Unknown flag "--sokcet". Did you mean --socket\?/],
    ["--constructor", /^Unknown flag/],
    ["stray", /^Unexpected argument "stray"/],
    ["--socket s --socket-path t", /^--socket-path cannot be used with --socket/],
    ["--socket s --fd 0", /^--fd cannot be used with --socket/],
    ["--fd 0 --client", /^--fd cannot be used with --client/],
    ["--vm socket=s,uds-path=u --guest-cid 4", /^--vm cannot be used with --guest-cid/],
    ["--config c --vm socket=s,uds-path=u", /^--config cannot be used with --vm/],
    ["--config c --socket s", /^--config cannot be used with --socket/],
    ["--vm uds-path=u", /^--vm uds-path=u: socket is required/],
    ["--vm socket", /"socket" is not of the form key=value/],
    ["--vm socket=s,uds-path=u,group=a", /Unknown key "group". Did you mean groups\?/],
    ["--vm socket=s,uds-path=u,uds_path=v", /uds_path is given twice/],
    ["--vm socket=s,uds-path=u --vm socket=t,uds-path=v,groups=other", /^CID 3 is used twice/],
  ]
) Deno.test(`"${line}" is a mistake`, () => assert.rejects(read(line), usageError(message)));

for (
  const [contents, message] of [
    ["", /c\.yaml: /],
    ["vms: []", /c\.yaml: The file needs a list of guests/],
    ["- socket: s", /c\.yaml: The file needs a list of guests/],
    ["vm: []", /Unknown key "vm". Did you mean vms\?/],
    [`version: 2\n${FILE}`, /Version 2 is unknown/],
    ["vms: [text]", /guest 1: It is not a mapping/],
    [`${FILE}  - socket: t\n    uds_path: v\n    guest_cid: 2`, /guest 2: guest_cid must be a whole number/],
    [`${FILE}    guest_id: 4`, /guest 1: Unknown key "guest_id". Did you mean guest_cid\?/],
    [`${FILE}    Guest-CID: 4`, /Unknown key "Guest-CID". Did you mean guest_cid\?/],
    ["VMS: []", /Did you mean vms\?/],
    [`${FILE}    guest_cid: [4]`, /guest_cid must be a single value/],
    [`${FILE}    socket: t`, /c\.yaml:4: Invalid YAML: duplicated mapping key/],
    ["vms:\n\t- socket: s", /c\.yaml:2: Invalid YAML/],
    [Buffer.from(FILE, "latin1"), /neither UTF-8 nor UTF-16/],
  ]
) {
  Deno.test(`a file of ${JSON.stringify(String(contents))} is a mistake`, () =>
    assert.rejects(readFile(contents), usageError(message)));
}
