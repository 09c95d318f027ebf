// Numbers as people read them.

const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const shortened = new Intl.NumberFormat("en", { maximumSignificantDigits: 3, notation: "compact" });

/** Every digit of a whole number, which may come as a string. */
export function whole(number) {
  return BigInt(number).toLocaleString("en");
}

export function rounded(number) {
  return shortened.format(number);
}

export function counted(number, noun) {
  return `${rounded(number)} ${number === 1 ? noun : noun.replace(/ry$/, "rie") + "s"}`;
}

export function percent(share) {
  return `${Math.floor(share * 100)}%`;
}

export function bytes(count) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), units.length - 1);
  return `${threeDigits.format(count / 1024 ** power)} ${units[power]}`;
}

export function duration(seconds) {
  if (seconds === 0) return "0";
  if (seconds < 0.9995e-3) return `${threeDigits.format(seconds * 1e6)} µs`;
  if (seconds < 0.9995) return `${threeDigits.format(seconds * 1e3)} ms`;
  return `${threeDigits.format(seconds)} s`;
}

/** A time of seconds or more, in its two largest units. */
export function span(seconds) {
  const total = Math.round(seconds);
  const [days, hours, minutes] = [Math.floor(total / 86400), Math.floor(total / 3600) % 24, Math.floor(total / 60) % 60];
  const join = (first, count, unit) => (count > 0 ? `${first} ${count} ${unit}` : first);
  if (days > 0) return join(`${days} d`, hours, "h");
  if (hours > 0) return join(`${hours} h`, minutes, "min");
  return minutes > 0 ? join(`${minutes} min`, total % 60, "s") : `${total} s`;
}

export function age(seconds) {
  return `${span(seconds)} ago`;
}
