import type { Connection, Device, Fd } from "../../mod.ts";
import { commands2d } from "./commands_2d.ts";
import { commands3d } from "./commands_3d.ts";
import { ControlQueue } from "./control_queue.ts";
import { cursorQueue } from "./cursor_queue.ts";
import { DisplayChannel } from "./display_channel.ts";
import { Monitors } from "./monitors.ts";
import { Presenter } from "./presenter.ts";
import { VIRTIO_GPU_F_EDID, VIRTIO_GPU_F_VIRGL } from "./protocol.ts";
import type { Rect, Size } from "./rect.ts";
import type { Renderer } from "./renderer.ts";
import { Resources } from "./resource.ts";
import { Screen } from "./screen.ts";

const CONTROL_QUEUE = 0;

export interface GpuSetup {
  readonly renderer: Renderer | undefined;
  readonly scanouts: number | undefined;
  readonly size: Size;
  readonly maxMemoryBytes: number;
  readonly headless: boolean;
  readonly onTrace?: (line: string) => void;
  /** None of these throws. */
  report(error: unknown): void;
  resized(scanout: number): void;
  damaged(scanout: number, rect: Rect): void;
}

/** A GPU for one front end. Its screen keeps the last picture after that has left. */
export function createGpu(connection: Connection, setup: GpuSetup): { device: Device; screen: Screen } {
  const { renderer, report } = setup;
  const resources = new Resources(setup.maxMemoryBytes);
  const monitors = new Monitors(setup.scanouts, setup.size);
  const screen: Screen = new Screen({
    resized(id) {
      presenter.resized(id);
      setup.resized(id);
    },
    damaged(id, rect) {
      presenter.damaged(id, rect);
      setup.damaged(id, rect);
    },
    cursorChanged: (id) => presenter.cursorChanged(id),
  });
  const presenter = new Presenter(screen, () => connection.queues[CONTROL_QUEUE].wake());
  const gpu = { connection, resources, screen, monitors, renderer };
  const commands = { ...commands2d(gpu), ...renderer && commands3d(resources, renderer) };
  const control = new ControlQueue({ commands, screen, presenter, renderer, report });
  let display: Disposable | undefined;
  let memoryChanged = false;

  function setDisplay(socket: Fd | undefined): void {
    const options = { onError: report, onTrace: setup.onTrace };
    const channel = socket && !setup.headless ? new DisplayChannel(socket, options) : undefined;
    display?.[Symbol.dispose]();
    // Even an unused socket stays open, because QEMU reads a closed one in an endless loop.
    display = channel ?? socket;
    if (socket) monitors.countIsTheDisplays();
    monitors.setChannel(channel);
    presenter.setChannel(channel);
  }

  function dropResources(): void {
    resources.clear();
    renderer?.reset();
  }

  /**
   * virgl writes to some backings when it is given them. While the queue is stopped they may be the pages of a guest
   * that has since rebooted, so this waits for its start, which tells.
   */
  function followMemory(): void {
    if (!memoryChanged || !connection.queues[CONTROL_QUEUE].enabled) return;
    memoryChanged = false;
    resources.memoryChanged();
  }

  const device: Device = {
    queues: [control, cursorQueue(gpu, report)],
    features: VIRTIO_GPU_F_EDID | (renderer ? VIRTIO_GPU_F_VIRGL : 0n),
    // events_read, events_clear, num_scanouts, num_capsets
    config: new Uint8Array(Uint32Array.of(0, 0, monitors.count, renderer?.capsets.length ?? 0).buffer),
    // Only events_clear is writable, and no event is ever raised here: QEMU does that itself.
    onConfigWrite() {},
    beforeMessage(message) {
      if (message.name !== "GPU_SET_SOCKET") return;
      setDisplay(message.takeFd());
      return "handled";
    },
    onQueueEnable({ index }) {
      if (index !== CONTROL_QUEUE) return;
      followMemory();
      presenter.setRunning(true);
    },
    onQueueDisable(queue) {
      if (queue.index !== CONTROL_QUEUE) return;
      presenter.setRunning(false);
      control.onDisable(queue);
    },
    onMemoryChange() {
      memoryChanged = true;
      followMemory();
    },
    onReset() {
      screen.clear();
      dropResources();
    },
    onClose() {
      setDisplay(undefined);
      dropResources();
    },
  };
  return { device, screen };
}
