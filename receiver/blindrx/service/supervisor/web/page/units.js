// Numbers as an engineer writes them.

const PREFIXES = ["p", "n", "µ", "m", "", "k", "M", "G", "T", "P"];

export const minus = (text) => String(text).replace("-", "−");

/** The power of a thousand that suits a value, and its prefix. */
export function prefixFor(value) {
  const power = value ? Math.floor(Math.log10(Math.abs(value) * 1.0001) / 3) : 0;
  const index = Math.min(Math.max(power + 4, 0), PREFIXES.length - 1);
  return [1000 ** (index - 4), PREFIXES[index]];
}

/** Such as ["2.4", "MHz"]. */
export function scaled(value, unit, digits = 4) {
  const [scale, prefix] = prefixFor(value);
  return [minus(Number((value / scale).toPrecision(digits))), prefix + unit];
}

export const written = (value, unit, digits) => scaled(value, unit, digits).join(" ").trim();
export const fixed = (value, decimals = 1) => minus((Number(value.toFixed(decimals)) || 0).toFixed(decimals));
export const sentence = (text) => text.replace(/^[a-z]+(?= )/, (word) => word[0].toUpperCase() + word.slice(1));

/** In the largest unit of which there are at least two. */
export function duration(seconds) {
  const [size, unit] = [[86400, "days"], [3600, "h"], [60, "min"]].find(([each]) => seconds >= 2 * each) ?? [1, "s"];
  return `${Math.floor(Math.max(seconds, 0) / size)} ${unit}`;
}
