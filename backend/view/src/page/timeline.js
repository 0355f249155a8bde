// The drive's power over time, a lane for each report, on one canvas that zooms.
//
// Each column of pixels stacks the states by the energy they took in it, so area is joules at
// every zoom. A redraw is one pass over the bins and changes, whose numbers the report bounds.

/** Pixels from the top of a lane. */
const LANE = { label: 13, wakeUps: 20, powerTop: 30, powerBottom: 114, requestsBottom: 140, height: 150 };
const GUTTER = 52;
/** Room for half a wake-up's triangle. */
const MARGIN = 5;
const AXIS_HEIGHT = 18;
const SHORTEST_VIEW_S = 0.5;

/**
 * @param {number} seconds
 * @param {number} step How fine it has to be.
 */
function clock(seconds, step) {
  const decimals = step >= 1 ? 0 : step >= 0.1 ? 1 : 2;
  const time = Number(seconds.toFixed(decimals));
  const [days, hours, minutes] = [time / 86400, (time / 3600) % 24, (time / 60) % 60].map(Math.floor);
  const two = (/** @type {number} */ value) => String(value).padStart(2, "0");
  const rest = (time % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  if (step >= 86400) return `${days}d`;
  return `${days ? `${days}d ` : ""}${hours}:${two(minutes)}:${rest}`;
}

class Timeline {
  /**
   * @param {HTMLElement} node
   * @param {Lane[]} lanes
   */
  constructor(node, lanes) {
    this.node = node;
    this.lanes = lanes;
    this.duration = Math.max(SHORTEST_VIEW_S, ...lanes.map((lane) => lane.duration));
    this.from = 0;
    this.to = this.duration;
    this.isDrawPending = false;
    /** @type {Map<string, string>} A canvas cannot use CSS variables, so they are looked up. */
    this.colours = new Map();
    this.range = element("output", "");
    this.canvas = element("canvas", "");
    this.canvas.tabIndex = 0;
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", "Power states over time. Plus and minus zoom, arrows move, 0 shows all.");
    this.pen = /** @type {CanvasRenderingContext2D} */ (this.canvas.getContext("2d"));
    node.append(this.controls(), this.canvas, this.legend());
    this.listen();
    drawToFit(node, () => this.draw());
  }

  controls() {
    /** @type {[string, string, number][]} */
    const zooms = [["+", "Zoom in", 0.5], ["−", "Zoom out", 2], ["All", "Show the whole run", Infinity]];
    const buttons = zooms.map(([text, title, factor]) => {
      const button = element("button", "", text);
      button.title = title;
      button.addEventListener("click", () => this.zoom(factor));
      return button;
    });
    return element("div", "controls", this.range, ...buttons);
  }

  legend() {
    const states = this.lanes.flatMap((lane) => lane.states.filter((state) => state.binMs.length > 0));
    const key = legend([...states, { name: "reads", colour: "var(--reads)" }, { name: "writes", colour: "var(--writes)" }]);
    key.append(element("span", "", "▼ wake-up, coloured by culprit"), element("span", "", "Scroll to zoom, drag to move"));
    return key;
  }

  listen() {
    const { canvas } = this;
    canvas.addEventListener("wheel", (event) => {
      // With nothing left to zoom out of, the wheel scrolls the page.
      if (event.deltaY >= 0 && this.to - this.from >= this.duration) return;
      event.preventDefault();
      const [across, down] = [event.deltaX, event.deltaY].map((delta) => delta * (event.deltaMode ? 30 : 1));
      if (Math.abs(across) > Math.abs(down)) this.move(across / this.width());
      else this.zoom(Math.exp(down / 300), this.timeAt(event.offsetX));
    }, { passive: false });
    let lastX = 0;
    canvas.addEventListener("pointerdown", (event) => canvas.setPointerCapture(event.pointerId));
    for (const type of /** @type {const} */ (["pointerdown", "pointermove"])) {
      canvas.addEventListener(type, (event) => {
        const isDragged = type === "pointermove" && canvas.hasPointerCapture(event.pointerId);
        if (isDragged) this.move((lastX - event.clientX) / this.width());
        lastX = event.clientX;
        showTip(event, isDragged ? [] : this.describe(event.offsetX, event.offsetY));
      });
    }
    canvas.addEventListener("pointerleave", (event) => showTip(event, []));
    canvas.addEventListener("dblclick", () => this.zoom(Infinity));
    /** @type {Map<string, () => void>} */
    const keys = new Map([
      ["+", () => this.zoom(0.5)],
      ["=", () => this.zoom(0.5)],
      ["-", () => this.zoom(2)],
      ["0", () => this.zoom(Infinity)],
      ["ArrowLeft", () => this.move(-0.2)],
      ["ArrowRight", () => this.move(0.2)],
    ]);
    canvas.addEventListener("keydown", (event) => keys.get(event.key)?.());
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
      this.colours.clear();
      this.draw();
    });
    this.node.closest("section")?.addEventListener("click", (event) => {
      const at = /** @type {Element} */ (event.target).closest("tr")?.dataset.at;
      if (at === undefined || getSelection()?.toString()) return;
      this.show(Number(at) - 20, 80);
      canvas.scrollIntoView({ block: "center" });
    });
  }

  /** The width of the lanes, without their labels. */
  width() {
    return Math.max(1, this.node.clientWidth - GUTTER - MARGIN);
  }

  /** @param {number} x */
  timeAt(x) {
    return this.from + (Math.max(0, x - GUTTER) / this.width()) * (this.to - this.from);
  }

  /** @param {number} time */
  xOf(time) {
    return GUTTER + ((time - this.from) / (this.to - this.from)) * this.width();
  }

  /**
   * Multiplies the time in view by `factor`, while `fixed` stays where it is.
   * @param {number} factor
   */
  zoom(factor, fixed = (this.from + this.to) / 2) {
    const span = Math.min(this.duration, Math.max(SHORTEST_VIEW_S, (this.to - this.from) * factor));
    this.show(fixed - ((fixed - this.from) * span) / (this.to - this.from), span);
  }

  /** @param {number} views */
  move(views) {
    this.show(this.from + views * (this.to - this.from), this.to - this.from);
  }

  /**
   * @param {number} from
   * @param {number} span
   */
  show(from, span) {
    this.from = Math.max(0, Math.min(from, this.duration - span));
    this.to = Math.min(this.duration, this.from + span);
    if (this.isDrawPending) return;
    this.isDrawPending = true;
    requestAnimationFrame(() => this.draw());
  }

  /**
   * The lines of the tip for a point on the canvas.
   * @param {number} x
   * @param {number} y
   */
  describe(x, y) {
    const lane = this.lanes[Math.floor(y / LANE.height)];
    const [from, to] = [this.timeAt(x), this.timeAt(x + 1)];
    if (!lane || x < GUTTER || from >= lane.duration) return [];
    const distance = (/** @type {WakeUp} */ wake) => Math.abs(this.xOf(wake.at) - x);
    const [wake] = lane.wakeUps.filter((wake) => distance(wake) < 6).sort((a, b) => distance(a) - distance(b));
    if (wake) return [`${clock(wake.at, 0.1)} woken by ${wake.culprit}`, ...wake.lines];
    const shares = stateShares(lane, from, to, 1).map(([share], index) => ({ share, ...lane.states[index] }));
    const states = shares.filter(({ share }) => share >= 0.005).sort((a, b) => b.share - a.share);
    const watts = shares.reduce((sum, state) => sum + state.share * state.watts, 0);
    const [reads, writes] = requestRates(lane, from, to, 1).map(([rate]) => short(rate));
    return [
      `${clock(from, to - from)}, ${short(watts)} W`,
      states.map(({ name, share }) => (share > 0.995 ? name : `${name} ${Math.round(share * 100)}%`)).join(", "),
      `${reads} reads and ${writes} writes a second, over ${withUnit(Math.max(lane.bin, to - from), "s")}`,
    ];
  }

  /** @param {string} colour In CSS. */
  use(colour) {
    if (!this.colours.has(colour)) {
      this.canvas.style.color = colour;
      this.colours.set(colour, getComputedStyle(this.canvas).color);
    }
    this.pen.fillStyle = this.colours.get(colour) ?? "";
  }

  /**
   * Returns the x at which the text ends, if it is aligned left.
   * @param {string} text
   * @param {number} x
   * @param {number} y
   * @param {CanvasTextAlign} align
   */
  write(text, x, y, align, colour = "var(--soft)", style = "11px") {
    this.use(colour);
    this.pen.font = `${style} Inter, system-ui, sans-serif`;
    this.pen.textAlign = align;
    this.pen.fillText(text, x, y);
    return x + this.pen.measureText(text).width;
  }

  draw() {
    this.isDrawPending = false;
    const { canvas, pen, from, to } = this;
    const [width, height] = [GUTTER + this.width() + MARGIN, this.lanes.length * LANE.height + AXIS_HEIGHT];
    [canvas.width, canvas.height] = [width, height].map((size) => Math.round(size * devicePixelRatio));
    canvas.style.height = `${height}px`;
    pen.scale(devicePixelRatio, devicePixelRatio);
    const step = roundStep(((to - from) * 100) / this.width(), "s");
    this.range.value = [from, to].map((time) => clock(time, Math.min(step, 1))).join(" to ");
    for (const time of multiples(from, to, step)) {
      const x = Math.round(this.xOf(time));
      this.use("var(--line)");
      this.lanes.forEach((_, index) => pen.fillRect(x, index * LANE.height + LANE.powerTop, 1, LANE.requestsBottom - LANE.powerTop));
      this.write(clock(time, step), x, height - 8, x > width - 35 ? "right" : "center");
    }
    const count = Math.round(this.width() * devicePixelRatio);
    const rates = this.lanes.map((lane) => requestRates(lane, from, to, count));
    const shares = this.lanes.map((lane) => stateShares(lane, from, to, count));
    const peakRate = Math.max(...rates.map((layers) => peak(layers, () => 1)));
    // Zoomed out, a column is an average far below the drive's peak, so the scale follows the view.
    const peakWatts = Math.max(...this.lanes.map((lane, index) => peak(shares[index], (state) => lane.states[state].watts))) || 1;
    this.lanes.forEach((lane, index) => {
      this.drawPower(lane, shares[index], peakWatts);
      this.drawRequests(rates[index], peakRate);
      this.drawEvents(lane);
      pen.translate(0, LANE.height);
    });
  }

  /**
   * Stacks layers of heights on `base`, in columns one device pixel wide.
   * @param {{ colour: string, heights: Float64Array }[]} layers
   * @param {number} base
   */
  stack(layers, base) {
    const tops = new Float64Array(layers[0].heights.length).fill(base);
    for (const { colour, heights } of layers) {
      this.use(colour);
      heights.forEach((height, column) => {
        if (height <= 0) return;
        tops[column] -= height;
        this.pen.fillRect((Math.round(GUTTER * devicePixelRatio) + column) / devicePixelRatio, tops[column], 1 / devicePixelRatio, height);
      });
    }
  }

  /**
   * @param {Lane} lane
   * @param {Float64Array[]} shares
   * @param {number} peakWatts
   */
  drawPower(lane, shares, peakWatts) {
    const perWatt = (LANE.powerBottom - LANE.powerTop) / peakWatts;
    for (const watts of multiples(0, peakWatts * 1.001, roundStep(peakWatts / 4, "W"))) {
      const y = Math.round(LANE.powerBottom - watts * perWatt);
      this.use("var(--line)");
      this.pen.fillRect(GUTTER, y, this.width(), 1);
      this.write(withUnit(watts, "W"), GUTTER - 8, y + 4, "right");
    }
    const layers = shares.map((own, index) => {
      const { colour, watts } = lane.states[index];
      // A big drive's standby would be thinner than a pixel.
      return { colour, watts, heights: own.map((share) => share * Math.max(2, watts * perWatt)) };
    });
    this.stack(layers.sort((a, b) => a.watts - b.watts), LANE.powerBottom);
  }

  /**
   * Heights go by the square root of the rate, so that one request shows beside a burst.
   * @param {Float64Array[]} rates
   * @param {number} peakRate
   */
  drawRequests([reads, writes], peakRate) {
    const room = LANE.requestsBottom - LANE.powerBottom - 6;
    const layer = (/** @type {Float64Array} */ own, /** @type {string} */ colour) => ({
      colour,
      heights: own.map((rate, x) => {
        const all = reads[x] + writes[x];
        return rate && (rate / all) * Math.max(2, room * Math.sqrt(all / peakRate));
      }),
    });
    this.stack([layer(reads, "var(--reads)"), layer(writes, "var(--writes)")], LANE.requestsBottom);
    this.write("guest", GUTTER - 8, LANE.requestsBottom - 2, "right");
  }

  /** @param {Lane} lane */
  drawEvents(lane) {
    const { pen } = this;
    const isShown = (/** @type {{ at: number }} */ event) => event.at >= this.from && event.at <= this.to;
    const labelEnd = this.write(lane.label, GUTTER, LANE.label, "left", "var(--ink)", "600 13px");
    this.write(lane.note, labelEnd + 10, LANE.label, "left");
    let freeFrom = 0;
    for (const mark of lane.marks.filter(isShown)) {
      const x = Math.round(this.xOf(mark.at));
      this.use("var(--soft)");
      for (let y = LANE.powerTop; y < LANE.requestsBottom; y += 6) pen.fillRect(x, y, 1, 3);
      if (x >= freeFrom) freeFrom = this.write(mark.name, x + 4, LANE.powerTop + 10, "left", "var(--ink)");
    }
    const wakeUps = lane.wakeUps.filter(isShown);
    const half = Math.max(0.5, Math.min(4.5, this.width() / wakeUps.length / 2));
    for (const wake of wakeUps) {
      const x = this.xOf(wake.at);
      this.use(wake.colour);
      pen.beginPath();
      pen.moveTo(x - half, LANE.wakeUps);
      pen.lineTo(x + half, LANE.wakeUps);
      pen.lineTo(x, LANE.powerTop - 2);
      pen.fill();
    }
  }
}
