// The six plots of one stream.

import { Chart, colour, traceColour } from "./chart.js";
import { fixed, written } from "./units.js";

const IMPULSE_FLOOR = -40;
const ENOUGH_POINTS = 1200;
const LONGEST_SILENCE = 3; // seconds between two entries of the history that a line may bridge

const charts = Object.fromEntries([...document.querySelectorAll("figure")].map((f) => [f.id, new Chart(f)]));
let memory = {};

const placesOf = ({ first, last, levels }) =>
  Array.from(levels[0], (_, n) => first + (n * (last - first)) / Math.max(levels[0].length - 1, 1));

/** Limits in whole steps of dB, which stay as they are while the levels fit them. */
function steadyRange(key, rows, step, least, most) {
  const values = rows.flatMap((row) => [...row]).filter(Number.isFinite);
  const top = values.reduce((a, b) => Math.max(a, b), -Infinity) + 1;
  const bottom = Math.max(values.reduce((a, b) => Math.min(a, b), Infinity) - 1, top - most);
  const spare = Math.max(least - (top - bottom), 0) / 2;
  const wanted = [step * Math.floor((bottom - spare) / step), step * Math.ceil((top + spare) / step)];
  const kept = memory[key];
  const fits = kept && kept[0] <= bottom && top <= kept[1] && kept[1] - kept[0] <= wanted[1] - wanted[0] + 2 * step;
  return (memory[key] = fits ? kept : wanted);
}

function offerReadout(chart, places, levels, unit) {
  chart.describe = (place) => {
    const n = places.reduce((best, p, k) => (Math.abs(p - place) < Math.abs(places[best] - place) ? k : best), 0);
    const level = Number.isFinite(levels[n]) ? `${fixed(levels[n])} dB` : "not locked";
    return `${written(places[n], unit, 3)}: ${level}`;
  };
  chart.point(chart.pointer);
}

/** A narrow signal has few symbols in one look at the input, so earlier looks stay until there are enough. */
function drawBefore(chart, view) {
  const [points] = view.before;
  const looks = (memory.looks ??= []);
  if (looks[0]?.[0] !== points[0]) looks.unshift(points);
  looks.length = Math.min(looks.length, Math.ceil((2 * ENOUGH_POINTS) / points.length), 20);
  chart.begin("drawn", view.before_meaning);
  chart.plane(2.1);
  for (const look of looks) chart.dots(look, colour("raw"));
}

function drawAfter(chart, { after, ideal }) {
  const count = after.length * (after[0].length / 2);
  chart.begin("drawn", `latest ${count} soft symbols`, after.map((_, n) => `layer ${n + 1}`));
  chart.plane(1.45);
  after.forEach((layer, n) => chart.dots(layer, traceColour(n), count < 500 ? 2.6 : 1.6));
  if (ideal) chart.crosses(ideal, ideal.length > 32 ? 1.5 : 3);
}

function drawSpectrum(chart, { spectrum, band }) {
  const places = placesOf(spectrum);
  const resolution = written(1.5 * (places[1] - places[0]), "Hz", 3); // the noise bandwidth of a Hann window
  chart.begin("drawn", `dBFS in ${resolution}${band ? "; the expected band is shaded" : ""}`, spectrum.names);
  chart.axes([spectrum.first, -spectrum.first], steadyRange("spectrum", spectrum.levels, 5, 30, 100), "Hz");
  if (band) chart.shade(...band, traceColour(0));
  spectrum.levels.forEach((row, n) => chart.line(places, row, traceColour(n), spectrum.levels.length === 1));
  offerReadout(chart, places, spectrum.levels[0], "Hz");
}

function drawImpulse(chart, { impulse }) {
  const places = placesOf(impulse);
  const gap = places[1] - places[0] || 1e-6;
  const nudge = (n) => (0.6 * gap * (n - (impulse.levels.length - 1) / 2)) / impulse.levels.length;
  chart.begin("drawn", "dB, against delay from the strongest tap", impulse.names);
  chart.axes([impulse.first - gap, impulse.last + gap], [IMPULSE_FLOOR, 3], "s");
  impulse.levels.forEach((row, n) => chart.stems(places.map((p) => p + nudge(n)), row, traceColour(n)));
  offerReadout(chart, places, impulse.levels[0], "s");
}

function drawResponse(chart, { response }) {
  const places = placesOf(response);
  chart.begin("drawn", "dB, across the signal's band", response.names);
  chart.axes([response.first, response.last], steadyRange("response", response.levels, 5, 12, 45), "Hz");
  response.levels.forEach((row, n) => chart.line(places, row, traceColour(n), response.levels.length === 1));
  offerReadout(chart, places, response.levels[0], "Hz");
}

function drawHistory(chart, { seconds, mer_db }) {
  if (!mer_db.some(Number.isFinite)) return chart.empty("No lock in the last ten minutes");
  const levels = mer_db.map((mer, n) => (seconds[n] - seconds[n - 1] > LONGEST_SILENCE ? NaN : mer));
  const span = [30, 60, 120, 300].find((each) => each >= -seconds[0]) ?? 600;
  const gaps = levels.some(Number.isNaN) ? "; shaded while not locked" : "";
  chart.begin("drawn", `dB, estimated from decisions${gaps}`);
  chart.axes([-span, 0], steadyRange("history", [mer_db], 2, 8, 80), "s");
  let since = null;
  levels.forEach((level, n) => {
    if (Number.isNaN(level)) since ??= seconds[Math.max(n - 1, 0)];
    if (since === null || (Number.isNaN(level) && n + 1 < levels.length)) return;
    chart.shade(since, Number.isNaN(level) ? 0 : seconds[n], colour("bad"));
    since = null;
  });
  chart.line(seconds, levels, colour("good"), true);
  offerReadout(chart, seconds, levels, "s");
}

const PANELS = [
  ["before", drawBefore, "No samples"],
  ["after", drawAfter, "No symbols while not locked"],
  ["spectrum", drawSpectrum, "No samples"],
  ["impulse", drawImpulse, "No channel estimate"],
  ["response", drawResponse, "No channel estimate"],
];

export function drawPanels({ name, view, history }) {
  if (memory.name !== name) memory = { name };
  if (!view?.before) memory.looks = [];
  for (const [id, draw, why] of PANELS) {
    if (view?.[id]) draw(charts[id], view);
    else charts[id].empty(view ? why : "Waiting for the receiver");
  }
  drawHistory(charts.history, history);
}
