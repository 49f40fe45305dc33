// Formats values for display.

const UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];
const TIME_UNITS = [["d", 86400], ["h", 3600], ["m", 60], ["s", 1]];
const DATE_FORMAT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
const TIME_FORMAT = new Intl.DateTimeFormat(undefined, { timeStyle: "medium" });

export const number = (value) => value.toLocaleString("en", { maximumFractionDigits: value < 1 ? 2 : 1 });
export const date = (time) => DATE_FORMAT.format(new Date(time));
export const timeOfDay = (time) => TIME_FORMAT.format(new Date(time));
export const tenant = ({ principal, org }) => (org ? `${org} / ${principal}` : principal);
export const count = (n, singular, plural = `${singular}s`) => `${number(n)} ${n === 1 ? singular : plural}`;
export const capitalize = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const mebibytes = (size) => bytes(size * 2 ** 20);

export function bytes(size) {
  const power = Math.min(Math.floor(Math.log2(Math.max(size, 1)) / 10), UNITS.length - 1);
  return `${number(power ? size / 1024 ** power : Math.round(size))} ${UNITS[power]}`;
}

/** Formats a duration in its largest units, such as "3h 20m". */
export function duration(seconds, units = 2) {
  let rest = Math.max(0, Math.round(seconds));
  const first = TIME_UNITS.findIndex(([, size]) => rest >= size);
  if (first < 0) return "0s";
  const parts = TIME_UNITS.slice(first, first + units).map(([unit, size]) => {
    const whole = Math.floor(rest / size);
    rest %= size;
    return whole ? `${whole}${unit}` : "";
  });
  return parts.join(" ").trim();
}

/** Escapes control characters, including bidirectional ones, which can disguise a file name. */
export function escapeControls(text) {
  return text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

/** Removes ANSI escape codes, and keeps only the text after the last carriage return, as for a progress bar. */
export function stripTerminalCodes(text) {
  const bare = text.replace(/\x1b(?:\[[0-?]*[ -/]*[@-~]|\][^\x07\x1b]*(?:\x07|\x1b\\))/g, "");
  return (bare.split("\r").findLast(Boolean) ?? "").split("\t").map(escapeControls).join("\t");
}
