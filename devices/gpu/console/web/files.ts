/** The files that a browser loads. They are imported as text, so they travel with a URL import and into a bundle. */
import { loadNoVnc } from "./novnc.ts";
import connection from "./page/connection.js" with { type: "text" };
import icon from "./page/icon.svg" with { type: "text" };
import index from "./page/index.html" with { type: "text" };
import main from "./page/main.js" with { type: "text" };
import style from "./page/style.css" with { type: "text" };
import typing from "./page/typing.js" with { type: "text" };

export interface WebFile {
  readonly type: string;
  readonly text: string;
}

/** Each file by its path after the secret. */
export async function loadFiles(): Promise<Map<string, WebFile>> {
  const files = new Map([
    ["/", { type: "text/html", text: index }],
    ["/icon.svg", { type: "image/svg+xml", text: icon }],
    ["/style.css", { type: "text/css", text: style }],
    ["/main.js", { type: "text/javascript", text: main }],
    ["/connection.js", { type: "text/javascript", text: connection }],
    ["/typing.js", { type: "text/javascript", text: typing }],
  ]);
  for (const [path, text] of await loadNoVnc()) {
    files.set(`/novnc/${path}`, { type: path.endsWith(".js") ? "text/javascript" : "text/plain", text });
  }
  return files;
}
