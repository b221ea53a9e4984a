// Lists a stream's latest frames, newest first. Their bytes are set as text, never as markup.

import { byId, element, fill, setText } from "./dom.js";
import { fixed, written } from "./units.js";

function updateRow(line, { time, bytes, mer_db, corrected, text }) {
  const clock = new Date(1000 * time).toISOString().slice(11, 23);
  const cells = [clock, bytes, mer_db === null ? "–" : fixed(mer_db), corrected ?? "", text];
  fill(line, cells.map(String), () => element("td", ""), setText);
}

function summary({ protocol, variant }, outcomes) {
  if (!protocol) return "";
  const found = Object.entries(variant).map(([name, value]) => `${name.replace("_", " ")} ${value}`);
  const counts = Object.entries(outcomes).map(([name, n]) => `${written(n, "", 3)} ${name.replace("frames_", "")}`);
  return [protocol, ...counts, ...found].join(" · ");
}

export function showFrames({ frames, frame_outcomes }, status) {
  const section = byId("frames");
  const rows = section.querySelector("tbody");
  section.hidden = !status.protocol && !frames.length;
  setText(section.querySelector("p"), summary(status, frame_outcomes));
  if (getSelection().isCollapsed || !getSelection().containsNode(rows, true)) {
    fill(rows, frames.toReversed(), () => element("tr", ""), updateRow); // a row being copied must not scroll away
  }
}
