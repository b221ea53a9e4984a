// The plots of one stream.

import { Chart, colour, traceColour } from "./chart.js";
import { fixed, written } from "./units.js";
import { drawWaterfall } from "./waterfall.js";

const IMPULSE_FLOOR = -40;
const ENOUGH_POINTS = 1200;
const LONGEST_SILENCE = 5; // seconds between two entries of the history that a line may bridge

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
  if (view.real) return drawEye(chart, view);
  const [points] = view.before;
  const looks = (memory.looks ??= []);
  if (looks[0]?.[0] !== points[0]) looks.unshift(points);
  looks.length = Math.min(looks.length, Math.ceil((2 * ENOUGH_POINTS) / points.length), 20);
  chart.begin("drawn", view.before_meaning);
  chart.plane(2.1);
  for (const look of looks) chart.dots(look, colour("raw"));
}

function drawEye(chart, { before, before_meaning }) {
  chart.begin("drawn", before_meaning);
  chart.strip(before[0].length - 1, 2.2, []);
  chart.overlay(before, colour("raw"));
}

const realParts = (values) => values.filter((_, n) => n % 2 === 0);

function drawAfter(chart, { after, ideal, real }, locked) {
  const count = after.length * (after[0].length / 2);
  const note = `${locked ? "latest" : "not locked; the last"} ${count} soft ${real ? "levels, in order" : "symbols"}`;
  const size = count < 500 ? 2.6 : 1.6;
  chart.begin("drawn", note, after.map((_, n) => `layer ${n + 1}`));
  if (real) {
    chart.strip(count, 2.2, ideal ? realParts(ideal) : []);
    return chart.dots([...realParts(after[0])].flatMap((level, n) => [n, level]), traceColour(0), size);
  }
  chart.plane(Math.max(1.45, 1.15 * Math.max(0, ...(ideal ?? []).map(Math.abs))));
  after.forEach((layer, n) => chart.dots(layer, locked ? traceColour(n) : colour("faint"), size));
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

/** Spans of one tone, as [from, to, tone]. A time with no entries is a worker that did not report. */
function spansOf({ seconds, tones }) {
  const spans = [];
  const add = (from, to, tone) => (spans.at(-1)?.[2] === tone ? (spans.at(-1)[1] = to) : spans.push([from, to, tone]));
  seconds.forEach((from, n) => {
    const to = seconds[n + 1] ?? 0;
    add(from, to, to - from > LONGEST_SILENCE && tones[n] !== "closed" ? "bad" : tones[n]);
  });
  return spans.filter(([, , tone]) => tone === "warn" || tone === "bad");
}

function drawHistory(chart, history) {
  const { seconds, mer_db, runs } = history;
  if (![...mer_db, ...runs.mer_db].some(Number.isFinite)) return chart.empty("No lock in the last ten minutes");
  const joined = mer_db.map((mer, n) => (seconds[n] - seconds[n - 1] > LONGEST_SILENCE ? NaN : mer));
  const levels = joined.map((mer, n) => (Number.isFinite(joined[n - 1]) || Number.isFinite(joined[n + 1]) ? mer : NaN));
  const span = [30, 60, 120, 300].find((each) => each >= -seconds[0]) ?? 600;
  const troubles = spansOf(history);
  const marked = runs.count ? `; ${runs.count} ${runs.count === 1 ? "run, marked at its" : "runs, marked at their"} start` : "";
  chart.begin("drawn", `dB, estimated${marked}${troubles.length ? "; shaded in trouble" : ""}`);
  chart.axes([-span, 0.01 * span], steadyRange("history", [mer_db, runs.mer_db], 2, 8, 80), "s");
  for (const [from, to, tone] of troubles) chart.shade(from, to, colour(tone));
  chart.line(seconds, levels, colour("good"), true);
  chart.stems(runs.seconds, runs.mer_db, colour("good"));
  offerReadout(chart, [...runs.seconds, ...seconds], [...runs.mer_db, ...mer_db], "s");
}

const PANELS = [
  ["before", drawBefore, "No samples"],
  ["after", drawAfter, "No symbols while not locked"],
  ["spectrum", drawSpectrum, "No samples"],
  ["impulse", drawImpulse, "No channel estimate"],
  ["response", drawResponse, "No channel estimate"],
];

export function drawPanels(answer) {
  const { name, view, history, chosen } = answer;
  if (memory.name !== name) memory = { name };
  if (!view?.before) memory.looks = [];
  for (const [id, draw, why] of PANELS) {
    if (view?.[id]) draw(charts[id], view, chosen.status.locked);
    else charts[id].empty(view ? why : "Waiting for the receiver");
  }
  drawHistory(charts.history, history);
  drawWaterfall(charts.waterfall, answer);
}
