/** Each back end with what it takes to attach it to a guest and to see that it works there. */
import assert from "node:assert/strict";
import { createCipheriv, randomBytes } from "node:crypto";
import { fileURLToPath } from "node:url";
import { screendump } from "../gpu/pictures.ts";
import { backEndCommand, until, writeAll } from "../harness/mod.ts";

const ROOT = new URL("../../../", import.meta.url);
const HOST_PORT = 5000;

const clientFlag = (client) => client ? ["--client"] : [];
const backEnd = (name, flags) => (path, client) => backEndCommand(name, [...flags(path), ...clientFlag(client)]);
/** Without KVM, QEMU 7.2 crashes when it sets up MSI-X for a NIC or a crypto device. */
const vectors = (stack) => stack === "stable" ? ",vectors=0" : "";

/**
 * A back end's sockets are its path with 0, 1, ... added, and its chardevs are its name with the same. `use` resolves once
 * data has passed through the device.
 */
export const SUBJECTS = {
  net: {
    sockets: 2,
    command: backEnd("net", (path) => ["--socket-path", `${path}0`, "--socket-path", `${path}1`]),
    qemuArgs: (stack) =>
      [0, 1].flatMap((i) => [
        ...["-netdev", `vhost-user,id=net${i},chardev=net${i}`],
        ...["-device", `virtio-net-pci,netdev=net${i},mac=52:54:00:00:00:0${i},romfile=${vectors(stack)}`],
      ]),
    driver: "virtio_net",
    // The search for a duplicate address fails once the other NIC has answered.
    use: ({ guest }) =>
      guest.run(`ip link set eth0 up; ip link set eth1 up; ip address replace 10.0.0.1/24 dev eth1
        until (arping -D -c 1 -w 1 -I eth0 10.0.0.1 || true) | grep 'reply from' >/dev/null; do :; done`),
  },

  block: {
    command(path, client) {
      Deno.writeFileSync(`${path}.disk`, new Uint8Array(2 ** 20));
      const example = fileURLToPath(new URL("examples/block.ts", ROOT));
      return [Deno.execPath(), "run", "-A", example, `${path}0`, `${path}.disk`, ...clientFlag(client)];
    },
    qemuArgs: () => ["-device", "vhost-user-blk-pci,chardev=block0"],
    driver: "virtio_blk",
    async use({ guest, path }) {
      const text = crypto.randomUUID();
      await guest.run(`echo ${text} | dd of=/dev/vda conv=sync,fsync`);
      assert.ok(Deno.readTextFileSync(`${path}.disk`).startsWith(text));
    },
  },

  vsock: {
    command: backEnd("vsock", (path) => ["--socket", `${path}0`, "--uds-path", `${path}.host`]),
    qemuArgs: () => ["-device", "vhost-user-vsock-pci,chardev=vsock0"],
    driver: "vmw_vsock_virtio_transport",
    pluggable: true,
    programs: ["socat"],
    async use({ guest, path }) {
      using listener = Deno.listen({ transport: "unix", path: `${path}.host_${HOST_PORT}` });
      listener.accept().then((socket) => writeAll(socket, "hello").finally(() => socket.close()), () => {});
      assert.equal(await guest.run(`socat -u VSOCK-CONNECT:2:${HOST_PORT} -`), "hello");
    },
  },

  crypto: {
    command: backEnd("crypto", (path) => ["--socket-path", `${path}0`]),
    qemuArgs: (stack) => [
      ...["-object", "cryptodev-vhost-user,id=keys,chardev=crypto0"],
      ...["-device", `virtio-crypto-pci,cryptodev=keys${vectors(stack)}`],
    ],
    driver: "virtio_crypto",
    modules: ["algif_skcipher", "crypto_user"],
    programs: [["kcapi-enc", "kcapi-tools"]],
    async use({ guest }) {
      const [key, iv] = ["sixteen byte key", randomBytes(16)];
      const secret = await guest.run(`printf '${key}' >key
        until grep -A5 'driver.*virtio_crypto_aes_cbc' /proc/crypto | grep 'selftest.*passed' >/dev/null; do sleep 0.1; done
        kcapi-enc -q --nounpad -c virtio_crypto_aes_cbc --iv ${iv.toHex()} --keyfd 4 -e -i key -o secret 4<key
        xxd -p secret`);
      assert.equal(secret, createCipheriv("aes-128-cbc", key, iv).update(key).toHex());
    },
  },

  gpu: {
    command: backEnd("gpu", (path) => ["--socket-path", `${path}0`]),
    qemuArgs: () => ["-device", "vhost-user-gpu-pci,chardev=gpu0"],
    driver: "virtio_gpu",
    // Until the next pause QEMU reads the closed display socket in a loop, and does not get to the main one.
    keepsQemuBusy: true,
    async use({ guest }) {
      const grey = 1 + randomBytes(1)[0] % 254;
      await guest.run(`head -c 65536 /dev/zero | tr '\\0' '\\${grey.toString(8)}' >/dev/fb0`);
      await until("the picture", async () => (await screendump(guest, "gpu")).data[3000] === grey);
    },
  },

  rng: {
    command(path, client) {
      const example = fileURLToPath(new URL("examples/rng.ts", ROOT));
      return [Deno.execPath(), "run", "--allow-ffi", example, `${path}0`, ...clientFlag(client)];
    },
    qemuArgs: () => ["-device", "vhost-user-rng-pci,chardev=rng0"],
    driver: "virtio_rng",
    pluggable: true,
    use: async ({ guest }) => assert.equal(await guest.run("head -c 4096 /dev/hwrng | wc -c"), "4096"),
  },

  input: {
    command: backEnd("input", (path) => ["--socket-path", `${path}0`, "--virtual", "mouse"]),
    qemuArgs: () => ["-device", "vhost-user-input-pci,chardev=input0"],
    driver: "virtio_input",
    pluggable: true,
    modules: ["evdev"],
    async use({ guest, child }) {
      const reader = guest.spawn(`
        exec 4</dev/input/$(grep -lx 'vhostkit mouse' /sys/class/input/event*/device/name | cut -d/ -f5)
        echo open; dd bs=24 count=1 <&4 2>/dev/null | xxd -p | cut -c 33-`);
      await reader.printed("open");
      await child.write("scroll 7\n");
      assert.equal(await reader.output(), "open\n0200080007000000");
    },
  },

  can: {
    command: backEnd("can", (path) => ["--socket-path", path, "--virtual-bus", "--dump"]),
    qemuArgs: () => ["-device", "vhost-user-test-device-pci,chardev=can0,virtio-id=36,num_vqs=3,config_size=16"],
    modules: ["can_dev", "can_raw"],
    programs: [["cansend", "can-utils"]],
    async use({ guest, child }) {
      const frame = `123#${randomBytes(8).toHex().toUpperCase()}`;
      await guest.run(
        `[ -e /sys/module/virtio_can ] || insmod /virtio_can.ko; ip link set can0 up; cansend can0 ${frame}`,
      );
      await child.until("the frame", () => child.stdout.includes(frame));
    },
  },
};
