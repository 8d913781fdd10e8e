/** Traffic between anything that has an address and a shell: a guest's NIC, or the host's end of a TAP interface. */
import assert from "node:assert/strict";

export const MIB = 2 ** 20;
/** A full frame at the default MTU. */
export const MAX_FRAME = 1514;
/** Random bytes are slow to make under TCG, so a transfer repeats these. */
export const MAKE_DATA = `head -c ${MIB} /dev/urandom >data`;

let lastPort = 5000;

/** A subclass has `run(script)`, whose folder holds the result of `MAKE_DATA`. */
export class Station {
  constructor(number) {
    this.ipv4 = `10.0.0.${number}`;
    this.ipv6 = `fd00::${number}`;
  }

  /** Asserts that each of three pings is answered once. */
  async pings(address, flags = "") {
    // With -A the next leaves when the last is answered.
    const output = await this.run(`ping -A -c 3 -W 30 ${flags} ${address}`);
    assert.match(output, /3 packets transmitted, 3 packets received, 0% packet loss/);
  }

  /** Asserts that a ping is not answered. A slow machine would pass too, so callers also look at counters. */
  async cannotPing(address) {
    assert.match(await this.run(`ping -c 1 -W 1 ${address} || true`), /1 packets transmitted, 0 packets received/);
  }

  /** Sends `mebibytes` over TCP, and asserts that the same bytes arrive with no checksum wrong on the way. */
  async sends(receiver, mebibytes, { ipv6 = false, cpu } = {}) {
    const port = ++lastPort;
    const [type, address] = ipv6 ? ["TCP6", `[${receiver.ipv6}]`] : ["TCP4", receiver.ipv4];
    const data = `cat $(yes data | head -n ${mebibytes} || true)`;
    const socat = `${cpu === undefined ? "" : `taskset ${1 << cpu} `}socat -u -b 262144`;
    const [received, sent] = await Promise.all([
      receiver.run(`${socat} ${type}-LISTEN:${port} - | md5sum`),
      this.run(
        `${data} | ${socat} - ${type}:${address}:${port},retry=600,interval=0.1; ${this.#hash(data, mebibytes)}`,
      ),
    ]);
    assert.match(sent, /^[\da-f]{32} /);
    assert.equal(received, sent);
    // TCP would hide a wrong checksum by sending the segment again.
    assert.equal((await receiver.statistics("Tcp")).InCsumErrors, 0);
  }

  #hash(data, mebibytes) {
    return `cat hash-${mebibytes} 2>&- || { ${data} | md5sum >hash.$$; cat hash.$$; mv hash.$$ hash-${mebibytes}; }`;
  }

  /** Sends one UDP datagram, and asserts that it arrives intact. */
  async sendsDatagram(receiver, bytes, { ipv6 = false } = {}) {
    const port = ++lastPort;
    const [type, address] = ipv6 ? ["UDP6", `[${receiver.ipv6}]`] : ["UDP4", receiver.ipv4];
    const bound = `grep -qi :${port.toString(16)} /proc/net/udp /proc/net/udp6`;
    const [received, sent] = await Promise.all([
      receiver.run(`socat -u ${type}-RECVFROM:${port} - | md5sum`),
      receiver.run(`until ${bound}; do sleep 0.1; done`).then(() =>
        this.run(`head -c ${bytes} data >datagram; socat -u - ${type}:${address}:${port} <datagram; md5sum <datagram`)
      ),
    ]);
    assert.equal(received, sent);
  }

  /** The kernel's counters for a protocol, such as "Tcp" or "Icmp". */
  async statistics(protocol) {
    const [names, values] = (await this.run(`grep ^${protocol}: /proc/net/snmp`)).split("\n").map((l) => l.split(" "));
    return Object.fromEntries(names.map((name, i) => [name, Number(values[i])]));
  }
}

/** Asserts that `mebibytes` came in at one port in large segments, and left by another still large. */
export function assertPassedThrough(from, to, mebibytes) {
  const ports = JSON.stringify({ from, to });
  assert.ok(to.bytesOut > mebibytes * MIB, ports);
  assert.ok(from.bytesIn > from.framesIn * MAX_FRAME && to.bytesOut > to.framesOut * MAX_FRAME, ports);
}

/** Asserts that `mebibytes` came in at one port in large segments, and left by another in plain frames. */
export function assertCut(from, to, mebibytes) {
  const ports = JSON.stringify({ from, to });
  assert.ok(to.bytesOut > mebibytes * MIB, ports);
  assert.ok(from.bytesIn > from.framesIn * MAX_FRAME && to.bytesOut <= to.framesOut * MAX_FRAME, ports);
}
