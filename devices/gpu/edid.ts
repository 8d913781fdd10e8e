/** A monitor's description of itself: the base block of VESA E-EDID 1.4. */
import { array, be16, bytes, type InputOf, le16, le32, struct, u8 } from "../../mod.ts";
import type { Size } from "./rect.ts";

/** A detailed timing has 12 bits for the width, and 12 for the height. */
export const MAX_MODE_SIZE = 4095;

/** A value of more than 8 bits has its low byte in a field of its own, and its high bits in a shared field. */
const DetailedTiming = struct({
  pixel_clock: le16,
  h_active: u8,
  h_blanking: u8,
  h_active_blanking_high: u8,
  v_active: u8,
  v_blanking: u8,
  v_active_blanking_high: u8,
  h_front_porch: u8,
  h_sync_width: u8,
  v_front_porch_sync_width: u8,
  porch_sync_high: u8,
  h_image_size: u8,
  v_image_size: u8,
  image_size_high: u8,
  h_border: u8,
  v_border: u8,
  flags: u8,
});

const StandardTiming = struct({ h_active: u8, aspect_ratio_refresh_rate: u8 });
const DisplayDescriptor = struct({ zeros: bytes(3), tag: u8, reserved: u8, data: bytes(13) });

const BaseBlock = struct({
  header: bytes(8),
  manufacturer_name: be16,
  product_code: le16,
  serial_number: le32,
  week_of_manufacture: u8,
  year_of_manufacture: u8,
  version: u8,
  revision: u8,
  video_input_definition: u8,
  h_screen_size: u8,
  v_screen_size: u8,
  gamma: u8,
  feature_support: u8,
  red_green_low_bits: u8,
  blue_white_low_bits: u8,
  chromaticity_high_bits: array(u8, 8),
  established_timings: array(u8, 3),
  standard_timings: array(StandardTiming, 8),
  preferred_timing: DetailedTiming,
  descriptors: array(DisplayDescriptor, 3),
  extension_count: u8,
  checksum: u8,
});

const DIGITAL_8_BITS_DISPLAYPORT = 0xa5;
const SRGB_AND_NATIVE_PREFERRED_TIMING = 0x06;
const SEPARATE_SYNCS_HSYNC_POSITIVE = 0x1a;
const TAG_PRODUCT_NAME = 0xfc;
const TAG_DUMMY = 0x10;

const REFRESH_HZ = 60;
/** The pixel clock counts in units of 10 kHz. Decoders reject one below 10 MHz. */
const [MIN_CLOCK, MAX_CLOCK] = [1000, 0xffff];
/** These are the timings of reduced blanking, which flat panels use. */
const HORIZONTAL = { frontPorch: 48, sync: 32, blanking: 160 };
const VERTICAL = { frontPorch: 3, sync: 6, blanking: 45 };
const MM_PER_PIXEL = 25.4 / 96;

/** The x and y of sRGB's red, green, blue and white, in 10 bits each. */
const CHROMATICITY = [0.64, 0.33, 0.3, 0.6, 0.15, 0.06, 0.3127, 0.329].map((value) => Math.round(value * 1024));

/** Each aspect ratio's code is its index here. */
const ASPECT_RATIOS = ["16:10", "4:3", "5:4", "16:9"];
/** Further modes at 60 Hz, each as a width and an aspect ratio. */
const STANDARD_MODES = [
  [1280, "16:9"],
  [1280, "16:10"],
  [1280, "5:4"],
  [1440, "16:10"],
  [1600, "4:3"],
  [1680, "16:10"],
  [1920, "16:9"],
  [1920, "16:10"],
] as const;

/** The EDID of a monitor that prefers `size` and is plugged into `scanout`. */
export function makeEdid(size: Size, scanout: number): Uint8Array {
  const [width, height] = [size.width, size.height].map((pixels) => Math.min(pixels, MAX_MODE_SIZE));
  const [widthMm, heightMm] = [width, height].map((pixels) => Math.max(10, Math.round(pixels * MM_PER_PIXEL)));
  const lowBits = (values: number[]) => values.reduce((byte, value) => byte << 2 | value & 3, 0);
  const block = BaseBlock.encode({
    header: Uint8Array.of(0, 255, 255, 255, 255, 255, 255, 0),
    manufacturer_name: [..."VHK"].reduce((code, letter) => code << 5 | letter.charCodeAt(0) & 31, 0),
    product_code: 1,
    serial_number: scanout + 1,
    year_of_manufacture: 2020 - 1990,
    version: 1,
    revision: 4,
    video_input_definition: DIGITAL_8_BITS_DISPLAYPORT,
    h_screen_size: Math.round(widthMm / 10),
    v_screen_size: Math.round(heightMm / 10),
    gamma: Math.round((2.2 - 1) * 100),
    feature_support: SRGB_AND_NATIVE_PREFERRED_TIMING,
    red_green_low_bits: lowBits(CHROMATICITY.slice(0, 4)),
    blue_white_low_bits: lowBits(CHROMATICITY.slice(4)),
    chromaticity_high_bits: CHROMATICITY.map((value) => value >> 2),
    established_timings: [/* 640x480 and 800x600 */ 0x21, /* 1024x768 */ 0x08],
    standard_timings: STANDARD_MODES.map(([pixels, ratio]) => ({
      h_active: pixels / 8 - 31,
      aspect_ratio_refresh_rate: ASPECT_RATIOS.indexOf(ratio) << 6 | REFRESH_HZ - 60,
    })),
    preferred_timing: detailedTiming(width, height, widthMm, heightMm),
    descriptors: [
      { tag: TAG_PRODUCT_NAME, data: new TextEncoder().encode("vhostkit\n".padEnd(13)) },
      { tag: TAG_DUMMY },
      { tag: TAG_DUMMY },
    ],
  });
  block[BaseBlock.offsets.checksum] = -block.reduce((sum, byte) => sum + byte, 0);
  return block;
}

function detailedTiming(
  width: number,
  height: number,
  widthMm: number,
  heightMm: number,
): InputOf<typeof DetailedTiming> {
  const clock = Math.round((width + HORIZONTAL.blanking) * (height + VERTICAL.blanking) * REFRESH_HZ / 10_000);
  const highBits = (first: number, second: number) => (first >> 8) << 4 | second >> 8;
  return {
    pixel_clock: Math.min(Math.max(clock, MIN_CLOCK), MAX_CLOCK),
    h_active: width & 0xff,
    h_blanking: HORIZONTAL.blanking,
    h_active_blanking_high: highBits(width, HORIZONTAL.blanking),
    v_active: height & 0xff,
    v_blanking: VERTICAL.blanking,
    v_active_blanking_high: highBits(height, VERTICAL.blanking),
    h_front_porch: HORIZONTAL.frontPorch,
    h_sync_width: HORIZONTAL.sync,
    v_front_porch_sync_width: VERTICAL.frontPorch << 4 | VERTICAL.sync,
    h_image_size: widthMm & 0xff,
    v_image_size: heightMm & 0xff,
    image_size_high: highBits(widthMm, heightMm),
    flags: SEPARATE_SYNCS_HSYNC_POSITIVE,
  };
}
