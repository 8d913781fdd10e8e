/** A width and a height in pixels. */
export interface Size {
  /** How many columns. */
  readonly width: number;
  /** How many rows. */
  readonly height: number;
}

/** A part of a picture. */
export interface Rect extends Size {
  /** Its left edge. */
  readonly x: number;
  /** Its top edge. */
  readonly y: number;
}

export function whole({ width, height }: Size): Rect {
  return { x: 0, y: 0, width, height };
}

export function isEmpty({ width, height }: Size): boolean {
  return width <= 0 || height <= 0;
}

/** Whether a rectangle lies inside `size`. The sums are doubles, so the guest's 32-bit values cannot overflow them. */
export function fits({ x, y, width, height }: Rect, size: Size): boolean {
  return x >= 0 && y >= 0 && width >= 0 && height >= 0 && x + width <= size.width && y + height <= size.height;
}

/** The part of `rect` that is inside `frame`, relative to the frame's top left corner. */
export function clip(rect: Rect, frame: Rect): Rect | undefined {
  const x = Math.max(rect.x - frame.x, 0);
  const y = Math.max(rect.y - frame.y, 0);
  const width = Math.min(rect.x + rect.width - frame.x, frame.width) - x;
  const height = Math.min(rect.y + rect.height - frame.y, frame.height) - y;
  return width > 0 && height > 0 ? { x, y, width, height } : undefined;
}

/** The smallest rectangle that contains both. */
export function boundingBox(a: Rect | undefined, b: Rect): Rect {
  if (a === undefined) return b;
  const x = Math.min(a.x, b.x);
  const y = Math.min(a.y, b.y);
  const width = Math.max(a.x + a.width, b.x + b.width) - x;
  return { x, y, width, height: Math.max(a.y + a.height, b.y + b.height) - y };
}

export function describeRect({ x, y, width, height }: Rect): string {
  return `${width}x${height} at ${x},${y}`;
}
