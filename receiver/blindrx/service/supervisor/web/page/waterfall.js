// The input's spectrum over the last minute, under a strip that shows where each of its streams lies.

import { colour } from "./chart.js";
import { written } from "./units.js";

const SPAN_SECONDS = 60;
const LONGEST_ROW = 2; // seconds that one look may stand for; a longer pause stays blank
const COLUMNS = 1024;
const DEPTH_DB = 45;
const STRIP = 22;
const SHADES = [[8, 12, 36], [38, 60, 140], [32, 160, 170], [240, 225, 90]];
let memory = {};

/** One row of pixels, from the noise floor upward. A column shows its highest bin, so no carrier is lost. */
function rowOf(levels, floor) {
  const width = Math.min(levels.length, COLUMNS);
  const each = levels.length / width;
  const image = new ImageData(width, 1);
  for (let n = 0; n < width; n++) {
    const share = (Math.max(...levels.subarray(n * each, (n + 1) * each)) - floor) / DEPTH_DB;
    const place = Math.min(Math.max(share, 0), 0.999) * (SHADES.length - 1);
    const [from, to] = SHADES.slice(Math.floor(place));
    image.data.set([...from.map((part, k) => part + (place % 1) * (to[k] - part)), 255], 4 * n);
  }
  const row = new OffscreenCanvas(width, 1);
  row.getContext("2d").putImageData(image, 0, 0);
  return row;
}

function remember(input, spectrum, now) {
  if (memory.input !== input || (spectrum && memory.edge !== -spectrum.first)) memory = { input, rows: [] };
  if (spectrum && now !== memory.rows[0]?.time) {
    const [levels] = spectrum.levels;
    const floor = levels.toSorted()[levels.length >> 3] - 3;
    memory.floor = 0.9 * (memory.floor ?? floor) + 0.1 * floor;
    memory.edge = -spectrum.first;
    memory.rows.unshift({ time: now, image: rowOf(levels, memory.floor) });
  }
  memory.rows = memory.rows.filter(({ time }) => now - time < SPAN_SECONDS);
}

function drawBands(chart, bands, chosen) {
  const { context, box } = chart;
  const taken = [];
  const rank = ({ name, tone }) => (name === chosen ? 0 : { bad: 1, warn: 2 }[tone] ?? 3);
  const ranked = bands.toSorted((a, b) => rank(a) - rank(b));
  for (const { name, tone, low, high } of ranked.toReversed()) {
    const [left, width] = [chart.x(low), Math.max(chart.x(high) - chart.x(low), 2)];
    context.fillStyle = colour(tone);
    context.fillRect(left, box.top - (name === chosen ? 8 : 6), width, name === chosen ? 7 : 4);
  }
  for (const { name, low, high } of ranked) {
    const half = context.measureText(name).width / 2 + 4;
    const x = Math.min(Math.max(chart.x((low + high) / 2), half), chart.width - half);
    if (taken.some(([from, to]) => x + half > from && x - half < to)) continue;
    taken.push([x - half, x + half]);
    chart.label(name, x, box.top - 15, "center", colour(name === chosen ? "ink" : "faint"));
  }
}

export function drawWaterfall(chart, { name, input, view, bands, time, chosen }) {
  remember(input, ["stalled", "down"].includes(chosen.state) ? null : view?.spectrum, time); // an old look is no new row
  if (!memory.rows.length) return chart.empty(view ? "No samples" : "Waiting for the receiver");
  const visible = bands.filter(({ low, high }) => high > -memory.edge && low < memory.edge);
  chart.begin("drawn", `seconds ago; ${visible.length === 1 ? "the stream is" : `${visible.length} streams are`} marked above`);
  chart.context.save();
  chart.axes([-memory.edge, memory.edge], [SPAN_SECONDS, 0], "Hz", STRIP);
  memory.rows.forEach((row, n) => {
    const older = Math.max(memory.rows[n + 1]?.time ?? row.time - 0.5, row.time - LONGEST_ROW);
    const [top, bottom] = [row.time, older].map((moment) => Math.floor(chart.y(time - moment)));
    chart.context.drawImage(row.image, chart.box.left, top, chart.box.right - chart.box.left, Math.max(bottom - top, 1));
  });
  chart.context.restore();
  drawBands(chart, visible, name);
  const distance = ({ low, high }, place) => Math.abs((low + high) / 2 - place);
  const nearest = (place) => bands.reduce((a, b) => (distance(b, place) < distance(a, place) ? b : a));
  chart.describe = (place) => `${written(place, "Hz", 4)}, nearest ${nearest(place).name}`;
  chart.canvas.onclick = (event) => (location.hash = encodeURIComponent(nearest(chart.placeAt(event.offsetX)).name));
  chart.point(chart.pointer);
}
