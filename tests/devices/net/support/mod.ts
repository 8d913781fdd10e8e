export * from "./frames.ts";
export * from "./guest.ts";
export * from "./lan.ts";
