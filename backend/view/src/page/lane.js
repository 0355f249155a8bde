// One report's timeline, and how it is averaged into columns of pixels.

/**
 * @typedef {{ name: string, colour: string, watts: number, isReady: boolean, binMs: number[] }} State
 *   The first state of a lane is `active`.
 * @typedef {{ at: number, colour: string, culprit: string, lines: string[] }} WakeUp
 * @typedef {object} Lane
 * @property {string} label
 * @property {string} note
 * @property {number} duration
 * @property {number} bin
 * @property {State[]} states
 * @property {number[]} reads
 * @property {number[]} writes
 * @property {number[]} changeMs
 * @property {number[]} changeStates
 * @property {WakeUp[]} wakeUps
 * @property {{ at: number, name: string }[]} marks
 */

/**
 * Cuts the time from `from` to `to` into `count` columns.
 * @param {number} from
 * @param {number} to
 * @param {number} count
 */
function columns(from, to, count) {
  const values = new Float64Array(count);
  const perSecond = count / (to - from);
  /**
   * Raises the mean of each column as if `level` were added from `start` to `end`.
   * @param {number} start
   * @param {number} end
   * @param {number} level
   */
  const add = (start, end, level) => {
    const [left, right] = [Math.max(0, (start - from) * perSecond), Math.min(count, (end - from) * perSecond)];
    for (let column = Math.floor(left); level > 0 && left < right && column < right; column++) {
      values[column] += level * (Math.min(right, column + 1) - Math.max(left, column));
    }
  };
  return { values, add };
}

/**
 * For each state, its share of the time in each column.
 * @param {Lane} lane
 * @param {number} from
 * @param {number} to
 * @param {number} count
 */
function stateShares(lane, from, to, count) {
  const shares = lane.states.map(() => columns(from, to, count));
  const exactFrom = (lane.changeMs[0] ?? Infinity) / 1000;
  lane.states.forEach((state, index) => state.binMs.forEach((ms, bin) => {
    shares[index].add(bin * lane.bin, Math.min((bin + 1) * lane.bin, exactFrom), ms / 1000 / lane.bin);
  }));
  lane.changeMs.forEach((ms, change) => {
    const [start, end] = [ms / 1000, (lane.changeMs[change + 1] ?? lane.duration * 1000) / 1000];
    const index = lane.changeStates[change];
    if (end <= from || start >= to || !lane.states[index]) return;
    if (!lane.states[index].isReady || !(lane.bin > 0)) return shares[index].add(start, end, 1);
    // Changes do not tell serving from ready, and bins do.
    for (let bin = Math.floor(start / lane.bin); bin * lane.bin < end && bin < lane.reads.length; bin++) {
      const [active, ready] = [lane.states[0].binMs[bin] ?? 0, lane.states[index].binMs[bin] ?? 0];
      const busy = active / (active + ready || 1);
      const [left, right] = [Math.max(start, bin * lane.bin), Math.min(end, (bin + 1) * lane.bin)];
      shares[0].add(left, right, busy);
      shares[index].add(left, right, 1 - busy);
    }
  });
  return shares.map((share) => share.values);
}

/**
 * Reads, then other requests: how many a second in each column.
 * @param {Lane} lane
 * @param {number} from
 * @param {number} to
 * @param {number} count
 */
function requestRates(lane, from, to, count) {
  return [lane.reads, lane.writes].map((counts) => {
    const rates = columns(from, to, count);
    counts.forEach((sent, bin) => rates.add(bin * lane.bin, Math.min((bin + 1) * lane.bin, lane.duration), sent / lane.bin));
    return rates.values;
  });
}

/**
 * The tallest column of a stack of layers.
 * @param {Float64Array[]} layers
 * @param {(layer: number) => number} weight
 */
function peak(layers, weight) {
  return layers[0].reduce((most, _, x) => Math.max(most, layers.reduce((sum, own, layer) => sum + own[x] * weight(layer), 0)), 0);
}
