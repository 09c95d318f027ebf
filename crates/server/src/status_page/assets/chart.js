// A line chart over the last minutes. Its legend gives the newest values, or those under the pointer.

import { drawUnlessSelected, element, svgElement } from "./dom.js";
import * as format from "./format.js";

const MARGIN = { left: 52, right: 4, top: 8, bottom: 20 };

/** Points further apart than this many seconds are not joined. */
const MAX_GAP = 5;

/** The time axis grows with the points, up to this many seconds. */
const MAX_SPAN = 300;

/** An axis from zero to a round number. `share` maps a value to its height, from 0 to 1. */
function linearAxis(values) {
  const highest = Math.max(...values, 0) || 1;
  const power = 10 ** Math.floor(Math.log10(highest));
  const top = power * [1, 2, 3, 4, 6, 8, 10].find((factor) => factor * power >= highest * 0.999);
  return { ticks: [0, top / 2, top], share: (value) => value / top };
}

/** An axis from one power of ten to another. */
function logarithmicAxis(values) {
  const exponents = values.filter((value) => value > 0).map(Math.log10);
  if (exponents.length === 0) exponents.push(-3.5);
  const low = Math.floor(Math.min(...exponents));
  const high = Math.max(Math.ceil(Math.max(...exponents)), low + 1);
  const ticks = Array.from({ length: high - low + 1 }, (_, step) => 10 ** (low + step));
  return { ticks, share: (value) => Math.max(Math.log10(value) - low, 0) / (high - low) };
}

/** Splits a line's points into the stretches that have a value throughout. */
function stretches(points, line) {
  const found = [];
  let previous = null;
  for (const point of points) {
    const hasValue = line.value(point) != null;
    if (hasValue && (previous === null || previous.age - point.age > MAX_GAP)) found.push([]);
    if (hasValue) found.at(-1).push(point);
    previous = hasValue ? point : null;
  }
  return found;
}

export class Chart {
  #points = [];
  #emptyText = "";
  /** How many seconds ago the points were fetched, once the server has stopped answering. */
  #staleFor = null;
  /** The pointer's distance from the chart's left edge, while it is over the chart. */
  #pointer = null;

  /** Each line has a `name`, a `tone`, and a `value` function that gives null where a point has no value. */
  constructor(id, { lines, formatValue, isLogarithmic = false }) {
    this.card = document.getElementById(id);
    this.svg = this.card.querySelector("svg");
    this.lines = lines;
    this.formatValue = formatValue;
    this.makeAxis = isLogarithmic ? logarithmicAxis : linearAxis;
    this.svg.setAttribute("aria-label", `${this.card.querySelector("h2").textContent} over time`);
    this.svg.addEventListener("pointermove", (event) => this.#point(event.clientX - this.svg.getBoundingClientRect().left));
    this.svg.addEventListener("pointerleave", () => this.#point(null));
    new ResizeObserver(() => this.#draw()).observe(this.card);
  }

  /** `emptyText` stands in for the lines if no point has a value. */
  show(points, emptyText) {
    this.#points = points;
    this.#emptyText = emptyText;
    this.#staleFor = null;
    this.#draw();
  }

  /** Keeps the points, but dates them so many seconds further back. */
  showAsStale(seconds) {
    this.#staleFor = seconds;
    this.#draw();
  }

  #describeAge(age) {
    return age === 0 && this.#staleFor === null ? "now" : format.age(age + (this.#staleFor ?? 0));
  }

  #point(pointer) {
    this.#pointer = pointer;
    this.#draw();
  }

  #draw() {
    drawUnlessSelected(this.card, () => this.#drawCard());
  }

  #drawCard() {
    const { width, height } = this.svg.getBoundingClientRect();
    if (width === 0) return;
    const right = width - MARGIN.right;
    const bottom = height - MARGIN.bottom;
    const span = Math.min(Math.max(Math.ceil((this.#points[0]?.age ?? 0) / 15) * 15, 30), MAX_SPAN);
    const points = this.#points.filter((point) => point.age <= span);
    const values = this.lines.flatMap((line) => points.map(line.value)).filter((value) => value != null);
    const axis = this.makeAxis(values);
    const x = (age) => right - (age / span) * (right - MARGIN.left);
    const y = (value) => bottom - axis.share(value) * (bottom - MARGIN.top);
    const label = (left, top, anchor, text) => svgElement("text", { x: left, y: top, "text-anchor": anchor }, text);

    const shapes = [
      label(MARGIN.left, height - 3, "start", this.#describeAge(span)),
      label(right, height - 3, "end", this.#describeAge(0)),
    ];
    if (values.length === 0) {
      shapes.push(label(x(span / 2), bottom / 2, "middle", this.#emptyText));
    }
    for (const tick of values.length > 0 ? axis.ticks : []) {
      shapes.push(svgElement("path", { class: "grid", d: `M${MARGIN.left},${Math.round(y(tick)) + 0.5}H${right}` }));
      shapes.push(label(MARGIN.left - 8, y(tick) + 4, "end", this.formatValue(tick)));
    }
    // The first line is drawn last, on top of the others.
    for (const line of this.lines.toReversed()) {
      for (const stretch of stretches(points, line)) {
        // The empty step at the end makes a lone point show as a dot.
        const path = `M${stretch.map((point) => `${x(point.age)},${y(line.value(point))}`).join("L")}h0`;
        shapes.push(svgElement("path", { class: `line ${line.tone}`, d: path }));
        if (this.lines.length === 1) {
          shapes.push(svgElement("path", { class: `area ${line.tone}`, d: `${path}V${bottom}H${x(stretch[0].age)}Z` }));
        }
      }
    }

    const isPointed = this.#pointer !== null && values.length > 0;
    const distance = (point) => Math.abs(x(point.age) - this.#pointer);
    const chosen = isPointed ? points.reduce((a, b) => (distance(a) < distance(b) ? a : b)) : points.at(-1);
    if (isPointed) {
      shapes.push(svgElement("path", { class: "cursor", d: `M${x(chosen.age)},${MARGIN.top}V${bottom}` }));
    }
    this.svg.replaceChildren(...shapes);
    this.#drawLegend(chosen, isPointed);
  }

  #drawLegend(point, withAge) {
    const entries = this.lines.map((line) => {
      const value = point && line.value(point);
      const text = value == null ? "–" : this.formatValue(value);
      return element("span", line.tone, `${line.name} `, element("b", "", text));
    });
    if (withAge) entries.unshift(element("span", "", this.#describeAge(point.age)));
    this.card.querySelector(".legend").replaceChildren(...entries);
  }
}
