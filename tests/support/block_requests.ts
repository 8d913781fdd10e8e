/** virtio-blk requests, for any queue that has `request`. */

function header(type, sector) {
  return new Uint8Array(BigUint64Array.of(BigInt(type), BigInt(sector)).buffer);
}

export async function blockRequest(queue, type, sector, data, room) {
  const answer = await queue.request([header(type, sector), ...data], room > 0 ? [room, 1] : [1]);
  return { data: answer.subarray(0, -1), status: answer.at(-1) };
}

export function readBlocks(queue, sector, length) {
  return blockRequest(queue, 0, sector, [], length);
}

export async function writeBlocks(queue, sector, data) {
  return (await blockRequest(queue, 1, sector, [data], 0)).status;
}
