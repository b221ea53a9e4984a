// Lists a stream's latest frames, newest first. Their bytes are set as text, never as markup.

import { fixed, written } from "./units.js";

let listed = "";

function row({ time, bytes, mer_db, corrected, text }) {
  const line = document.createElement("tr");
  const clock = new Date(1000 * time).toISOString().slice(11, 23);
  for (const cell of [clock, bytes, fixed(mer_db), corrected, text]) line.insertCell().textContent = cell;
  return line;
}

function summary({ protocol, variant }, outcomes) {
  if (!protocol) return "";
  const found = Object.entries(variant).map(([name, value]) => `${name.replace("_", " ")} ${value}`);
  const counts = Object.entries(outcomes).map(([name, n]) => `${written(n, "", 3)} ${name.replace("frames_", "")}`);
  return [protocol, ...counts, ...found].join(" · ");
}

export function showFrames({ frames, frame_outcomes }, status) {
  const section = document.getElementById("frames");
  section.hidden = !status.protocol && !frames.length;
  const [text, key] = [summary(status, frame_outcomes), JSON.stringify(frames)];
  if (section.querySelector("p").textContent !== text) section.querySelector("p").textContent = text;
  if (key !== listed) section.querySelector("tbody").replaceChildren(...frames.map(row).reverse());
  listed = key; // unchanged rows are left alone, so that their text can be selected
}
