// Polls the service and fills in the page.

import { byId, element, fill, setText } from "./dom.js";
import { showFrames } from "./frames.js";
import { drawPanels } from "./panels.js";
import { constellationText, lastText, listQuery, overallText, showStreams, stateText, watchList } from "./streams.js";
import { duration, fixed, scaled, sentence, written } from "./units.js";

const POLL_MS = 500;
const HIDDEN_POLL_SECONDS = 5;
const PATIENCE_MS = 5000;
const LATE_SECONDS = 3; // without an answer, after which the last one no longer counts as current
const now = () => Date.now() / 1000;
let latest = null;
let [paused, failed] = [false, false];
let [asked, answered] = [0, 0]; // requests are numbered, since their answers may cross
let askedAt = 0;

function reviveArrays(_, value) {
  if (typeof value?.f4 !== "string") return value;
  return new Float32Array(Uint8Array.from(atob(value.f4), (letter) => letter.charCodeAt(0)).buffer);
}

function chosenName() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1);
  }
}

/** What the state is called, its tone, and a notice if what is shown is not current. */
function standing() {
  const ago = latest && `This is how it was ${duration(now() - latest.time)} ago.`;
  if (paused) return ["Paused", "calm", ago ?? "Paused."];
  if (failed || (answered < asked && now() - askedAt > LATE_SECONDS)) {
    return ["Offline", "bad", `The service does not answer. ${ago ?? ""} Trying again.`];
  }
  if (!latest) return ["Connecting", "calm", ""];
  if (latest.name === null) return [latest.unknown ? "No such stream" : "No streams", latest.unknown ? "bad" : "calm", ""];
  const { state, status, tone } = latest.chosen;
  return [stateText(latest.chosen) + (state === "locked" && status.warnings.length ? ", with warnings" : ""), tone, ""];
}

function showStanding() {
  const [state, tone, notice] = standing();
  const [name, troubled] = [latest?.name ?? latest?.unknown, !notice && latest?.totals.streams > 1 && latest.totals.troubled];
  document.title = `${troubled ? `(${troubled}) ` : ""}${name ? `${name}: ` : ""}${state.toLowerCase()} · blindrx`;
  byId("state").className = tone;
  setText(byId("state"), state);
  byId("offline").hidden = !notice || paused;
  byId("paused").hidden = !paused;
  setText(byId(paused ? "paused" : "offline"), paused && latest ? `Paused. ${notice}` : notice);
  setText(byId("overall"), latest && !notice ? overallText(latest.totals) : "");
  byId("streams").classList.toggle("stale", Boolean(notice));
  byId("detail").classList.toggle("stale", Boolean(notice) || ["stalled", "down"].includes(latest?.chosen?.state));
}

function showSignal({ input, settings, detected }, status) {
  const offset = status.center_offset ?? 0;
  const constellation = status.constellation === "unknown" ? settings.constellation : status.constellation;
  const parts = [
    [status.waveform ?? "waveform not known", status.waveform && "waveform"],
    [constellationText(status.waveform, constellation), "constellation"],
    [settings.levels && `${settings.levels} levels`, "levels"],
    [settings.method !== "auto" && settings.method],
    [settings.symbol_rate && written(settings.symbol_rate, "Bd", 6), "symbol_rate"],
    [settings.fft_size && `FFT ${settings.fft_size}${settings.prefix ? `, prefix ${settings.prefix}` : ""}`, "fft_size"],
    [settings.block_symbols && `blocks of ${settings.block_symbols}, guard ${settings.guard}`, "block_symbols"],
    [settings.antennas > 1 && `${settings.antennas} antennas`],
    [status.frequency ? written(status.frequency + offset, "Hz", 9) : offset && `offset ${written(offset, "Hz", 6)}`, "center_offset"],
    [status.sample_rate && written(status.sample_rate, "S/s", 6)],
    [input],
  ];
  const marked = ([text, name]) => (detected.includes(name) ? `${text} (detected)` : text);
  setText(byId("signal"), parts.filter(([text]) => text).map(marked).join(" · "));
}

function showEntries(list, entries) {
  const make = () => element("div", "", element("dt", ""), element("dd", "", element("span", ""), element("small", "")));
  fill(list, entries, make, (entry, [label, tone, value, unit]) => {
    entry.className = tone || "";
    setText(entry.firstChild, label);
    setText(entry.lastChild.firstChild, value);
    setText(entry.lastChild.lastChild, unit ? ` ${unit}` : "");
  });
}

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
  const entry = ([label, value, write, tone]) => (value === null ? [label, "", "–"] : [label, tone, ...write(value)]);
  showEntries(byId("figures"), figures.map(entry));
}

function showCounts({ counts, lock_losses }, status) {
  const count = (label, value, tone) => [label, value && tone, written(value, "", 3)];
  const losses = Object.entries(lock_losses).filter(([, times]) => times);
  const why = losses.map(([reason, times]) => `${times} ${reason.replace("_", " ")}`).join(", ");
  showEntries(byId("counts"), [
    count("Samples in", counts.input_samples),
    count("Symbols out", counts.symbols),
    count("Runs", counts.runs),
    ...(counts.frames || status.waveform === "wifi" ? [count("Frames", counts.frames)] : []),
    ["Lock losses", losses.some(([reason]) => reason !== "signal_gone") && "warn", why || "0"], // every burst ends so
    status.loss_visible === false
      ? ["Samples missing", "", "this framing cannot tell"]
      : count("Samples missing", counts.missing_samples, "warn"),
    count("Samples shed", counts.dropped_samples, "warn"),
    count("Messages rejected", counts.rejected_messages, "warn"),
    count("Restarts", counts.worker_restarts, "warn"),
  ]);
}

function showDetail() {
  const { status, state, last } = latest.chosen;
  setText(byId("reason"), state === "stalled" ? "The worker has stopped reporting" : sentence(status.reason));
  byId("last").hidden = state === "locked" || !last;
  if (last) setText(byId("last"), `Last heard ${lastText(last)}: ${written(last.symbols, "", 3)} symbols`);
  fill(byId("warnings"), status.warnings, () => element("li", ""), (item, text) => setText(item, sentence(text)));
  showSignal(latest, status);
  showFigures(status);
  showCounts(latest, status);
  showFrames(latest, status);
  drawPanels(latest);
}

function show() {
  showStanding();
  if (!latest || document.hidden) return;
  showStreams(latest);
  setText(byId("name"), latest.name ?? latest.unknown);
  byId("detail").hidden = latest.name === null;
  if (latest.name !== null) return showDetail();
  setText(byId("reason"), latest.unknown ? "The service has no stream of this name now" : "None is open at the moment");
}

/** Out of sight, a page asks only for the state, to keep its tab's title true. That costs the receiver nothing. */
async function refresh() {
  const query = new URLSearchParams({ stream: chosenName(), ...listQuery(), ...(document.hidden && { brief: 1, most: 0 }) });
  const number = ++asked;
  askedAt = now();
  let answer = null;
  try {
    const response = await fetch(`view?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    answer = { ...JSON.parse(await response.text(), reviveArrays), time: now() };
  } catch {
    // shown as offline
  }
  if (number < answered) return;
  [answered, failed] = [number, !answer];
  if (answer && !paused) latest = answer;
  show();
}

function tick() {
  const due = !document.hidden || now() - askedAt > HIDDEN_POLL_SECONDS;
  if (!paused && due && answered === asked) refresh();
  else showStanding();
}

function setPaused(wanted) {
  paused = wanted;
  byId("pause").setAttribute("aria-pressed", paused);
  byId("pause").textContent = paused ? "Resume" : "Pause";
  if (paused) showStanding();
  else refresh();
}

byId("pause").onclick = () => setPaused(!paused);
watchList(() => setPaused(false));
window.onhashchange = () => {
  getSelection().removeAllRanges();
  setPaused(false);
};
window.onresize = matchMedia("(prefers-color-scheme: light)").onchange = show;
document.onvisibilitychange = tick;
setInterval(tick, POLL_MS);
tick();
