// A canvas with axes. It knows nothing of radio.

import { element, fill, setText } from "./dom.js";
import { fixed, minus, prefixFor } from "./units.js";

const MARGIN = { left: 42, right: 16, top: 8, bottom: 24 };

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
export const traceColour = (n) => colour("traces").split(/\s+/)[n % 8];
const faded = (hex, alpha) => hex + Math.round(255 * alpha).toString(16).padStart(2, "0");

/** Round values from low to high, about `count` of them. */
function ticks(low, high, count) {
  const rough = (high - low) / Math.max(count, 1);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough * 0.999);
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, n) => (first + n) * step);
}

/** Sizes a canvas to its box and to the screen's density, which clears it. */
export function freshContext(canvas) {
  const density = window.devicePixelRatio || 1;
  canvas.width = canvas.clientWidth * density;
  canvas.height = canvas.clientHeight * density;
  const context = canvas.getContext("2d");
  context.scale(density, density);
  context.lineJoin = "round";
  return context;
}

/** Strokes [x, y] pixels, with a break at each NaN, and fades from the line down to `floor` if it is given. */
export function trace(context, points, tint, floor) {
  const runs = [[]];
  for (const point of points) {
    if (Number.isFinite(point[1])) runs.at(-1).push(point);
    else if (runs.at(-1).length) runs.push([]);
  }
  for (const run of runs.filter((each) => each.length)) {
    if (run.length === 1) {
      context.fillStyle = tint;
      context.fillRect(run[0][0] - 1.5, run[0][1] - 1.5, 3, 3);
      continue;
    }
    const path = new Path2D();
    path.moveTo(run[0][0] - 1, run[0][1]);
    for (const [x, y] of run) path.lineTo(x, y);
    Object.assign(context, { strokeStyle: tint, lineWidth: 1.5 });
    context.stroke(path);
    if (floor === undefined) continue;
    path.lineTo(run.at(-1)[0], floor);
    path.lineTo(run[0][0] - 1, floor);
    const fade = context.createLinearGradient(0, 0, 0, floor);
    fade.addColorStop(0, faded(tint, 0.3));
    fade.addColorStop(1, faded(tint, 0.02));
    context.fillStyle = fade;
    context.fill(path);
  }
}

export class Chart {
  constructor(figure) {
    const add = (tag) => figure.appendChild(document.createElement(tag));
    [this.figure, this.note, this.canvas, this.readout] = [figure, add("small"), add("canvas"), add("output")];
    this.canvas.setAttribute("role", "img");
    this.canvas.setAttribute("aria-label", figure.querySelector("figcaption").textContent);
    this.canvas.onpointermove = (event) => this.point(event.offsetX);
    this.canvas.onpointerleave = () => this.point(null);
  }

  /** Shows the value under the pointer. */
  point(pixel) {
    this.pointer = pixel;
    const inside = this.describe && pixel >= this.box.left && pixel <= this.box.right;
    setText(this.readout, inside ? this.describe(this.placeAt(pixel)) : "");
  }

  placeAt(pixel) {
    return this.xs[0] + ((pixel - this.box.left) / (this.box.right - this.box.left)) * (this.xs[1] - this.xs[0]);
  }

  /** Starts a drawing. The names of several traces take the place of the note. */
  begin(state, note, names = []) {
    this.figure.dataset.state = state;
    this.context = freshContext(this.canvas);
    this.context.font = `11px ${getComputedStyle(this.figure).fontFamily}`;
    [this.width, this.height, this.describe] = [this.canvas.clientWidth, this.canvas.clientHeight, null];
    fill(this.note, names.length > 1 ? names : [note], () => element("span", ""), setText);
    [...this.note.children].forEach((key, n) => (key.style.color = names.length > 1 ? traceColour(n) : ""));
  }

  empty(why) {
    this.begin("empty", "");
    this.readout.textContent = "";
    this.context.font = this.context.font.replace("11px", "13px");
    this.label(why, this.width / 2, this.height / 2 - 20);
  }

  label(text, x, y, textAlign = "center", fillStyle = colour("faint")) {
    Object.assign(this.context, { fillStyle, textAlign, textBaseline: "middle" });
    this.context.fillText(text, x, y);
  }

  rule(x0, y0, x1, y1, tint = colour("grid")) {
    this.context.fillStyle = tint;
    this.context.fillRect(Math.round(x0), Math.round(y0), Math.max(x1 - x0, 1), Math.max(y1 - y0, 1));
  }

  frame(box, xs, ys) {
    Object.assign(this, { box, xs });
    this.x = (value) => box.left + ((value - xs[0]) / (xs[1] - xs[0])) * (box.right - box.left);
    this.y = (value) => box.bottom - ((value - ys[0]) / (ys[1] - ys[0])) * (box.bottom - box.top);
  }

  clip() {
    const { left, right, top, bottom } = this.box;
    this.context.beginPath();
    this.context.rect(left, top, right - left, bottom - top);
    this.context.clip();
  }

  /** Axes of whole numbers against `unit`. The unit, with its prefix, stands once, after the last tick. */
  axes(xs, ys, unit, top = MARGIN.top) {
    const box = { ...MARGIN, top, right: this.width - MARGIN.right, bottom: this.height - MARGIN.bottom };
    this.frame(box, xs, ys);
    for (const value of ticks(Math.min(...ys), Math.max(...ys), (box.bottom - box.top) / 30)) {
      this.rule(box.left, this.y(value), box.right, this.y(value));
      this.label(fixed(value, 0), box.left - 8, this.y(value), "right");
    }
    const [scale, prefix] = prefixFor(Math.max(...xs.map(Math.abs)));
    const places = ticks(...xs, (box.right - box.left) / 40);
    for (const value of places) {
      const text = minus(Number((value / scale).toPrecision(9))) + (value === places.at(-1) ? ` ${prefix}${unit}` : "");
      const room = this.width - 4 - this.context.measureText(text).width / 2;
      this.rule(this.x(value), box.top, this.x(value), box.bottom);
      this.label(text, Math.min(this.x(value), room), box.bottom + 13);
    }
    this.clip();
  }

  /** The complex plane out to ±reach, with the unit circle. */
  plane(reach) {
    const half = Math.min(this.width - 20, this.height - 10) / 2;
    const [x, y] = [this.width / 2, this.height / 2];
    const box = { left: x - half, right: x + half, top: y - half, bottom: y + half };
    this.frame(box, [-reach, reach], [-reach, reach]);
    this.rule(box.left, y, box.right, y, colour("edge"));
    this.rule(x, box.top, x, box.bottom, colour("edge"));
    this.context.strokeStyle = colour("edge");
    this.context.arc(x, y, Math.max(half / reach, 0), 0, 2 * Math.PI);
    this.context.stroke();
    this.label("I", box.right - 3, y + 10);
    this.label("Q", x + 10, box.top + 6);
    this.clip();
  }

  /** Real values out to ±reach, from left to right over `length`, with a rule at each of `levels`. */
  strip(length, reach, levels) {
    this.frame({ left: 14, right: this.width - 14, top: 6, bottom: this.height - 10 }, [0, length], [-reach, reach]);
    for (const level of levels) this.rule(this.box.left, this.y(level), this.box.right, this.y(level), colour("faint"));
    this.clip();
  }

  /** Thin lines that add up where they overlap. */
  overlay(rows, tint) {
    Object.assign(this.context, { strokeStyle: faded(tint, 0.3), lineWidth: 1 });
    for (const row of rows) {
      this.context.beginPath();
      row.forEach((value, n) => this.context.lineTo(this.x(n), this.y(value)));
      this.context.stroke();
    }
  }

  /** `values` holds I and Q in turn. */
  dots(values, tint, size = 1.8) {
    this.context.fillStyle = faded(tint, 0.6);
    for (let n = 0; n < values.length; n += 2) {
      this.context.fillRect(this.x(values[n]) - size / 2, this.y(values[n + 1]) - size / 2, size, size);
    }
  }

  crosses(values, arm) {
    this.context.fillStyle = colour("ink");
    for (let n = 0; n < values.length; n += 2) {
      const [x, y] = [this.x(values[n]), this.y(values[n + 1])];
      this.context.fillRect(x - arm, y - 0.5, 2 * arm, 1);
      this.context.fillRect(x - 0.5, y - arm, 1, 2 * arm);
    }
  }

  line(places, levels, tint, filled) {
    const points = Array.from(levels, (level, n) => [this.x(places[n]), this.y(level)]);
    trace(this.context, points, tint, filled ? this.box.bottom : undefined);
  }

  stems(places, levels, tint) {
    levels.forEach((level, n) => {
      const [x, y] = [this.x(places[n]), this.y(level)];
      if (y > this.box.bottom) return;
      this.context.fillStyle = faded(tint, 0.55);
      this.context.fillRect(x - 0.75, y, 1.5, this.box.bottom - y);
      this.context.fillStyle = tint;
      this.context.beginPath();
      this.context.arc(x, y, 2.4, 0, 2 * Math.PI);
      this.context.fill();
    });
  }

  shade(from, to, tint) {
    this.context.fillStyle = faded(tint, 0.1);
    this.context.fillRect(this.x(from), this.box.top, this.x(to) - this.x(from), this.box.bottom - this.box.top);
  }
}
