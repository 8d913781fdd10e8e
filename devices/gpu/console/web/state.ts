/** Tells a page what RFB cannot: whether a guest runs, which monitors it has, and what input it takes. */
import type { ConsoleOptions, KeyboardTarget } from "../options.ts";
import type { WebSocketConnection } from "./websocket.ts";

/** Changes are gathered for this long, so that a guest which sets a mode does not make the page flicker. */
const SETTLE_MS = 50;

/** What page/connection.js gets as JSON, at first and after each change. */
interface State {
  attached: boolean;
  /** `null` is a monitor that is off. */
  monitors: ({ width: number; height: number } | null)[];
  /** The characters that the guest's layout has, and how many keys each takes. It is `null` without a keyboard. */
  characters: Record<string, number> | null;
  tablet: boolean;
}

/** Returns a function that serves one page until it leaves. A page that reads slowly gets only the latest state. */
export function stateServer(
  { screen, keyboard, tablet }: ConsoleOptions,
): (page: WebSocketConnection) => Promise<void> {
  const characters = keyboard ? charactersOf(keyboard) : null;

  function current(): State {
    const monitors = Array.from({ length: screen.scanoutCount }, (_, id) => {
      const frame = screen.frame(id);
      return frame ? { width: frame.width, height: frame.height } : null;
    });
    return { attached: screen.attached, monitors, characters, tablet: tablet !== undefined };
  }

  return async (page) => {
    let sent = "";
    let open = true;
    /** Set from a change until the page has the latest state. */
    let timer: ReturnType<typeof setTimeout> | undefined = setTimeout(update);
    function changed(): void {
      timer ??= setTimeout(update, SETTLE_MS);
    }
    async function update(): Promise<void> {
      const text = JSON.stringify(current());
      if (text === sent) return void (timer = undefined);
      await page.send(sent = text);
      if (open) timer = setTimeout(update, SETTLE_MS);
    }
    using _ = screen.watch({ stateChanged: changed, resized: changed });
    try {
      await page.read(() => {});
    } finally {
      open = false;
      clearTimeout(timer);
    }
  };
}

/** Layouts keep to Unicode's first plane. */
function charactersOf(keyboard: KeyboardTarget): Record<string, number> {
  const plane = Array.from({ length: 0x10000 }, (_, code) => String.fromCharCode(code));
  const typable = plane.filter((character) => keyboard.keystrokesFor(character));
  return Object.fromEntries(typable.map((character) => [character, keyboard.keystrokesFor(character)!.flat().length]));
}
