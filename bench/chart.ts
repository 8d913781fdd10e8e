/** A run as an SVG picture: a bar for each row, to the right where we win and to the left where we lose. */
import { figure, type Result } from "./compare.ts";

const [WIDTH, ROW, TOP, BOTTOM] = [900, 24, 56, 30];
/** Where a tie is, and how far from there each doubling goes. The scale ends at 64 times either way. */
const [MIDDLE, DOUBLING, REACH] = [610, 38, 6];

function place(advantage: number): number {
  return Math.round(MIDDLE + DOUBLING * Math.max(-REACH, Math.min(REACH, Math.log2(advantage))));
}

function text(x: number, y: number, anchor: string, words: string): string {
  return `<text x="${x}" y="${y}" text-anchor="${anchor}">${
    words.replaceAll("&", "&amp;").replaceAll("<", "&lt;")
  }</text>`;
}

export function drawChart(results: readonly Result[], machine: string): string {
  const bottom = TOP + ROW * results.length;
  const grid = [1 / 64, 1 / 16, 1 / 4, 1, 4, 16, 64].flatMap((step) => [
    `<path d="M${place(step)} ${TOP - 4}V${bottom}" stroke="${step === 1 ? "#444" : "#ddd"}"/>`,
    text(place(step), bottom + 18, "middle", step < 1 ? `1/${1 / step}` : `${step}`),
  ]);
  const bars = results.flatMap(({ name, advantage, target }, i) => {
    const [y, end, wins] = [TOP + ROW * i, place(advantage), advantage >= 1];
    const colour = wins ? "#2b7bba" : "#d9662b";
    return [
      text(8, y + 15, "start", name),
      `<path d="M${MIDDLE} ${y + 11}H${end}" stroke="${colour}" stroke-width="14"/>`,
      ...target ? [`<path d="M${place(target)} ${y + 1}v20" stroke="#000" stroke-width="2"/>`] : [],
      text(
        Math.max(end, place(target ?? 1), MIDDLE) + 6,
        y + 15,
        "start",
        wins ? figure(advantage) : `1/${figure(1 / advantage)}`,
      ),
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${
      bottom + BOTTOM
    }" font-family="sans-serif" font-size="13">`,
    `<rect width="100%" height="100%" fill="#fff"/>`,
    text(8, 20, "start", "How many times better vhostkit is than its peer. A black mark is the target."),
    text(8, 38, "start", machine),
    ...grid,
    ...bars,
    "</svg>\n",
  ].join("\n");
}
