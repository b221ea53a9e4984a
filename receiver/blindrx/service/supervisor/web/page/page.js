// Polls the service and fills in the page. Whatever the service says is set as text, never as markup.

import { colour, freshContext, trace } from "./chart.js";
import { showFrames } from "./frames.js";
import { drawPanels } from "./panels.js";
import { fixed, scaled, sentence, written } from "./units.js";

const POLL_MS = 500;
const PATIENCE_MS = 5000;
const byId = (id) => document.getElementById(id);
let latest = null;
let paused = false;

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** Leaves unchanged text alone, so that it can be selected, and a screen reader does not repeat it. */
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function reviveArrays(_, value) {
  if (typeof value?.f4 !== "string") return value;
  return new Float32Array(Uint8Array.from(atob(value.f4), (letter) => letter.charCodeAt(0)).buffer);
}

function stateOf(status) {
  if (status.locked) return ["Locked", "good"];
  if (status.reason.startsWith("starting")) return ["Starting", "warn"];
  if (status.reason.startsWith("the worker")) return ["Down", "bad"];
  return status.clipping === null ? ["No input", "bad"] : ["Searching", "warn"];
}

const modulationOf = (status) => [status.waveform ?? "waveform not known", status.constellation?.toUpperCase()];
const joined = (parts) => parts.filter(Boolean).join(" · ");

function drawSparkline(canvas, levels) {
  const known = levels.filter(Number.isFinite);
  const [low, high] = [Math.min(...known) - 3, Math.max(...known) + 2];
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  const across = (n) => (width * n) / Math.max(levels.length - 1, 1);
  const points = Array.from(levels, (level, n) => [across(n), (height * (high - level)) / (high - low)]);
  trace(freshContext(canvas), points, colour("good"), height);
}

function showStreams({ streams, name: chosen }) {
  const list = byId("streams");
  list.hidden = streams.length < 2;
  if (list.children.length !== streams.length) {
    const parts = () => ["b", "span", "small", "canvas"].map((tag) => element(tag, ""));
    list.replaceChildren(...streams.map(() => element("a", "", ...parts())));
  }
  streams.forEach(({ name, status, recent_mer }, n) => {
    const link = list.children[n];
    const [label, figure, signal, spark] = link.children;
    const [state, className] = stateOf(status);
    Object.assign(link, { href: `#${encodeURIComponent(name)}`, className, title: sentence(status.reason) });
    link.setAttribute("aria-current", name === chosen);
    setText(label, name);
    setText(figure, status.mer_db === null ? state : `${fixed(status.mer_db)} dB`);
    setText(signal, joined(modulationOf(status)));
    drawSparkline(spark, recent_mer);
  });
  const locked = streams.filter(({ status }) => status.locked).length;
  setText(byId("overall"), streams.length > 1 ? `${locked} of ${streams.length} streams locked` : "");
}

function showHeadline({ name, input, settings }, status) {
  const [state, tone] = stateOf(status);
  const offset = status.center_offset ?? 0;
  document.title = `${name}: ${state.toLowerCase()} · blindrx`;
  byId("state").className = tone;
  setText(byId("name"), name);
  setText(byId("state"), state);
  setText(byId("reason"), sentence(status.reason));
  setText(byId("signal"), joined([
    ...modulationOf(status),
    settings.method !== "auto" && settings.method,
    settings.symbol_rate && written(settings.symbol_rate, "Bd", 6),
    settings.fft_size && `FFT ${settings.fft_size}, prefix ${settings.prefix}`,
    settings.block_symbols && `blocks of ${settings.block_symbols}, guard ${settings.guard}`,
    settings.antennas > 1 && `${settings.antennas} antennas`,
    status.frequency ? written(status.frequency + offset, "Hz", 9) : offset && `offset ${written(offset, "Hz", 6)}`,
    status.sample_rate && written(status.sample_rate, "S/s", 6),
    input,
  ]));
  byId("warnings").replaceChildren(...status.warnings.map((text) => element("li", "", sentence(text))));
}

const entry = (label, tone, ...value) => element("div", tone || "", element("dt", "", label), element("dd", "", ...value));

function showFigures(status) {
  const percent = (share) => [fixed(100 * share, share < 0.1 ? 1 : 0), "%"];
  const figures = [
    ["MER", status.mer_db, (mer) => [fixed(mer), "dB"], "good"],
    ["Carrier offset", status.carrier_offset, (hertz) => scaled(Math.round(hertz), "Hz")],
    ["Clock offset", status.clock_offset_ppm, (ppm) => [fixed(ppm), "ppm"]],
    ["Delay spread", status.delay_spread, (seconds) => scaled(seconds, "s", 3)],
    ["Level", status.level_db, (level) => [fixed(level), "dBFS"]],
    ["Clipping", status.clipping, percent, status.clipping > 0.01 && "bad"],
    ["Load", status.load, percent, status.load > 1 ? "bad" : status.load > 0.8 && "warn"],
  ];
  byId("figures").replaceChildren(...figures.map(([label, value, write, tone]) => {
    if (value === null) return entry(label, "", "–");
    const [number, unit] = write(value);
    return entry(label, tone, number, element("small", "", unit));
  }));
}

function showCounts({ counts, lock_losses }, status) {
  const count = (label, value, tone) => entry(label, value && tone, written(value, "", 3));
  const losses = Object.entries(lock_losses).filter(([, times]) => times);
  const why = losses.map(([reason, times]) => `${times} ${reason.replace("_", " ")}`).join(", ");
  byId("counts").replaceChildren(
    count("Samples in", counts.input_samples),
    count("Symbols out", counts.symbols),
    status.waveform === "wifi" ? count("Frames", counts.frames) : count("Runs", counts.runs),
    entry("Lock losses", why && "warn", why || "0"),
    status.loss_visible === false
      ? entry("Samples missing", "", "this framing cannot tell")
      : count("Samples missing", counts.missing_samples, "warn"),
    count("Samples shed", counts.dropped_samples, "warn"),
    count("Messages rejected", counts.rejected_messages, "warn"),
    count("Restarts", counts.worker_restarts, "warn"),
  );
}

function show() {
  if (!latest) return;
  const { status } = latest.streams.find(({ name }) => name === latest.name);
  showStreams(latest);
  showHeadline(latest, status);
  showFigures(status);
  showCounts(latest, status);
  showFrames(latest, status);
  drawPanels(latest);
}

async function refresh() {
  const chosen = location.hash;
  try {
    const response = await fetch(`view?stream=${chosen.slice(1)}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    const answer = JSON.parse(await response.text(), reviveArrays);
    if (chosen === location.hash && !paused) latest = answer;
    byId("offline").hidden = true;
  } catch {
    byId("offline").hidden = false;
  }
  show();
}

/** A page that is paused or out of sight asks for nothing, and so costs the receiver nothing. */
async function poll() {
  try {
    if (!paused && !document.hidden) await refresh();
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

function setPaused(wanted) {
  paused = wanted;
  byId("pause").setAttribute("aria-pressed", paused);
  byId("pause").textContent = paused ? "Resume" : "Pause";
}

byId("pause").onclick = () => setPaused(!paused);
window.onhashchange = () => {
  setPaused(false);
  refresh();
};
window.onresize = matchMedia("(prefers-color-scheme: light)").onchange = show;
poll();
