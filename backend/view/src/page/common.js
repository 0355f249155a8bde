// What the charts share. Text only ever enters the page as a text node.
"use strict";

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
function element(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

/** @param {{ name: string, colour: string }[]} entries Each name and colour is shown once. */
function legend(entries) {
  const distinct = new Map(entries.map((entry) => [entry.name + entry.colour, entry]));
  const items = [...distinct.values()].map(({ name, colour }) => {
    const swatch = element("i", "swatch");
    swatch.style.background = colour;
    return element("span", "", swatch, name);
  });
  return element("p", "legend", ...items);
}

const tip = element("div", "tip");
tip.hidden = true;
document.body.append(tip);

/**
 * Shows `lines` beside the pointer, or nothing if there are none.
 * @param {MouseEvent} event
 * @param {string[]} lines
 */
function showTip(event, lines) {
  tip.hidden = lines.length === 0;
  tip.replaceChildren(...lines.map((line) => element("div", "", line)));
  const place = (/** @type {number} */ at, /** @type {number} */ size, /** @type {number} */ room) =>
    `${at + 14 + size < room ? at + 14 : Math.max(4, at - 14 - size)}px`;
  tip.style.left = "0";
  tip.style.left = place(event.clientX, tip.offsetWidth, document.documentElement.clientWidth);
  tip.style.top = place(event.clientY, tip.offsetHeight, innerHeight);
}

/** @param {number} value */
function short(value) {
  return Number(value.toPrecision(3)).toLocaleString("en", { maximumFractionDigits: 6 });
}

/** @type {[number, string][]} */
const TIME_UNITS = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"], [1e-3, "ms"], [1e-6, "µs"]];

/**
 * @param {number} value
 * @param {string} unit
 */
function withUnit(value, unit) {
  if (unit === "%") return `${short(value)}%`;
  if (unit === "s" && value > 0) {
    const [size, name] = TIME_UNITS.find(([size]) => value >= size * 0.9999) ?? [1e-9, "ns"];
    return `${short(value / size)} ${name}`;
  }
  const [size, prefix] = value >= 1e6 ? [1e6, "M"] : value >= 1e4 ? [1e3, "k"] : [1, ""];
  return unit ? `${short(value / size)} ${prefix}${unit}` : short(value / size) + prefix;
}

/**
 * The smallest round step that is at least `least`. Times get steps that suit a clock.
 * @param {number} least
 * @param {string} unit
 */
function roundStep(least, unit) {
  if (unit === "s" && least > 86400) return 86400 * Math.ceil(least / 86400);
  const power = 10 ** Math.floor(Math.log10(least));
  const steps = unit === "s" && least > 10
    ? [15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400]
    : [power, 2 * power, 5 * power, 10 * power];
  return steps.find((step) => step >= least) ?? least;
}

/**
 * The multiples of `step` from `low` to `high`.
 * @param {number} low
 * @param {number} high
 * @param {number} step
 */
function multiples(low, high, step) {
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: count }, (_, index) => (first + index) * step + 0);
}

/**
 * Calls `draw` now, and again whenever the width of `node` changes.
 * @param {HTMLElement} node
 * @param {() => void} draw
 */
function drawToFit(node, draw) {
  let width = node.clientWidth;
  draw();
  const redraw = () => {
    if (node.clientWidth === width) return;
    width = node.clientWidth;
    draw();
  };
  new ResizeObserver(() => requestAnimationFrame(redraw)).observe(node);
}
