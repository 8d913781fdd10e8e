import { clip, type Rect, type Size, whole } from "../../rect.ts";

/** The side of a tile. ZRLE cuts a rectangle into tiles of this size too. */
export const TILE = 64;
/** The most tiles in one rectangle of an update. This bounds the time and the memory that one rectangle takes. */
export const MAX_RUN = 16;

/** A set of the tiles of a picture. However much is added to it, it does not grow. */
export class Tiles {
  readonly #size: Size;
  readonly #columns: number;
  readonly #marks: Uint8Array;

  /** The set starts with every tile in it. */
  constructor({ width, height }: Size) {
    this.#size = { width, height };
    this.#columns = Math.ceil(width / TILE);
    this.#marks = new Uint8Array(this.#columns * Math.ceil(height / TILE)).fill(1);
  }

  /** Adds the tiles that a rectangle touches. */
  add(rect: Rect): void {
    this.#forRows(rect, (start, end) => this.#marks.fill(1, start, end));
  }

  /** Removes the tiles that `area` touches. Returns them as rectangles, each a run of up to `MAX_RUN` tiles of a row. */
  take(area: Rect): Rect[] {
    const runs: Rect[] = [];
    this.#forRows(area, (start, end) => {
      for (let at = start; at < end;) {
        const first = at;
        while (at < end && at - first < MAX_RUN && this.#marks[at]) this.#marks[at++] = 0;
        if (at === first) at++;
        else runs.push(this.#rectOf(first, at - first));
      }
    });
    return runs;
  }

  #rectOf(first: number, count: number): Rect {
    const [x, y] = [first % this.#columns * TILE, Math.floor(first / this.#columns) * TILE];
    return clip({ x, y, width: count * TILE, height: TILE }, whole(this.#size))!;
  }

  /** Calls `visit` with the range of indices that a rectangle touches in each row. */
  #forRows(rect: Rect, visit: (start: number, end: number) => void): void {
    const part = clip(rect, whole(this.#size));
    if (!part) return;
    const [left, right] = [Math.floor(part.x / TILE), Math.ceil((part.x + part.width) / TILE)];
    for (let row = Math.floor(part.y / TILE); row * TILE < part.y + part.height; row++) {
      visit(row * this.#columns + left, row * this.#columns + right);
    }
  }
}

/** The tiles of a run, from left to right. */
export function tilesOf({ x, y, width, height }: Rect): Rect[] {
  const tiles = [];
  for (let left = 0; left < width; left += TILE) {
    tiles.push({ x: x + left, y, width: Math.min(TILE, width - left), height });
  }
  return tiles;
}
