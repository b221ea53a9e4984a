// The list of streams. The service sends the troubled ones first, and no more than are asked for.

import { colour, freshContext, trace } from "./chart.js";
import { byId, element, fill, setText } from "./dom.js";
import { duration, fixed, sentence } from "./units.js";

const FEWEST_TO_FILTER = 9;
const narrow = matchMedia("(max-width: 1000px)");
let pages = 1;

export const listQuery = () => ({ most: pages * (narrow.matches ? 4 : 40), find: byId("find").value.trim() });

export function watchList(changed) {
  byId("find").oninput = () => changed((pages = 1));
  byId("more").onclick = () => changed((pages *= 3));
}

export function stateText({ state, status, silence }) {
  if (state === "no input") return `No input for ${duration(status.input_age)}`;
  if (state === "stalled") return `Stalled for ${duration(silence)}`;
  return state[0].toUpperCase() + state.slice(1);
}

export const lastText = ({ age, mer_db }) => `${duration(age)} ago${mer_db === null ? "" : ` at ${fixed(mer_db)} dB`}`;

export function constellationText(waveform, name) {
  if (!name || waveform === "fsk") return "";
  return { custom: "own points", unknown: "learned points" }[name] ?? name.toUpperCase();
}

function drawSparkline(canvas, levels, tint) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  if (!width) return;
  const known = levels.filter(Number.isFinite);
  const [low, high] = [Math.min(...known) - 3, Math.max(...known) + 2];
  const across = (n) => 2 + ((width - 4) * n) / Math.max(levels.length - 1, 1);
  const points = Array.from(levels, (level, n) => [across(n), (height * (high - level)) / (high - low)]);
  trace(freshContext(canvas), points, tint, height);
}

function newCard(name) {
  const link = element("a", "", element("b", "", name), ...["span", "small", "ul", "canvas"].map((tag) => element(tag, "")));
  link.dataset.name = name;
  link.href = `#${encodeURIComponent(name)}`;
  return link;
}

function updateCard(link, stream, chosen) {
  const { name, status, state, tone, last } = stream;
  const [, figure, signal, warnings, spark] = link.children;
  Object.assign(link, { className: tone, title: sentence(status.reason) });
  link.setAttribute("aria-current", name === chosen);
  setText(figure, state === "locked" && status.mer_db !== null ? `${fixed(status.mer_db)} dB` : stateText(stream));
  const modulation = [status.waveform ?? "waveform not known", constellationText(status.waveform, status.constellation)];
  setText(signal, state === "waiting" && last ? `last ${lastText(last)}` : modulation.filter(Boolean).join(" · "));
  fill(warnings, status.warnings, () => element("li", ""), (item, text) => setText(item, sentence(text)));
  drawSparkline(spark, stream.recent_mer, colour(state === "stalled" ? "faint" : "good"));
}

/** Under the pointer the cards keep their places, so that a click lands on the one that was meant. */
function steadied(streams, list) {
  if (!list.matches(":hover") || !matchMedia("(hover: hover)").matches) return streams;
  const places = new Map([...list.children].map((link, n) => [link.dataset.name, n]));
  return streams.toSorted((a, b) => (places.get(a.name) ?? places.size) - (places.get(b.name) ?? places.size));
}

export function showStreams({ streams, totals, name: chosen }) {
  const list = byId("cards");
  byId("streams").hidden = totals.streams < (chosen === null ? 1 : 2);
  byId("find").hidden = totals.streams < FEWEST_TO_FILTER && !byId("find").value;
  byId("more").hidden = totals.found <= streams.length;
  byId("none").hidden = totals.found > 0;
  setText(byId("more"), `Show more (${totals.found - streams.length} not shown)`);
  // A card stays with its stream, so that the keyboard's focus and a press in progress do too.
  const cards = new Map([...list.children].map((link) => [link.dataset.name, link]));
  const wanted = steadied(streams, list);
  const names = new Set(wanted.map(({ name }) => name));
  for (const [name, link] of cards) if (!names.has(name)) link.remove();
  wanted.forEach((stream, n) => {
    const link = cards.get(stream.name) ?? newCard(stream.name);
    if (list.children[n] !== link) list.insertBefore(link, list.children[n] ?? null);
    updateCard(link, stream, chosen);
  });
}

export function overallText({ streams, states, troubled }) {
  if (streams < 2) return "";
  const parts = [states.waiting && `${states.waiting} waiting`, troubled && `${troubled} in trouble`];
  return [`${states.locked ?? 0} of ${streams} streams locked`, ...parts].filter(Boolean).join(" · ");
}
