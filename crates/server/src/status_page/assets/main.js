// Fetches the server's report every second, and shows it. `report.rs` defines the report.

import { Chart } from "./chart.js";
import { drawUnlessSelected, element, fillBar, setText } from "./dom.js";
import * as format from "./format.js";
import { drawJobs, drawLevels } from "./layout.js";

const REFRESH_MILLIS = 1000;
/** A tab in the background shows only its title. */
const HIDDEN_REFRESH_MILLIS = 15000;
const TIMEOUT_MILLIS = 5000;

const main = document.querySelector("main");
const signIn = document.getElementById("sign-in");

/** When the last report came, by a clock that goes on while the computer sleeps. */
let reportedAt = null;
let isUnreachable = false;

function singleLineChart(field, tone, formatValue) {
  return new Chart(field, { lines: [{ name: "", tone, value: (point) => point[field] }], formatValue });
}

function latencyChart(field) {
  const percentiles = [["p50", "blue"], ["p99", "amber"], ["p99.9", "red"]];
  const lines = percentiles.map(([name, tone], index) => ({ name, tone, value: (point) => point[field]?.[index] }));
  return new Chart(field, { lines, formatValue: format.duration, isLogarithmic: true });
}

/** Each chart, with what it says when it has nothing to draw. */
const charts = [
  [singleLineChart("lag", "blue", format.duration), "No readings yet"],
  [singleLineChart("blocks", "blue", format.rounded), "No readings yet"],
  [singleLineChart("writes", "teal", format.rounded), "No readings yet"],
  [latencyChart("commit"), "No commits lately"],
  [latencyChart("get"), "No Get calls lately"],
  [latencyChart("get_many"), "No GetMany calls lately"],
];

function showHealth(text, tone, warnings) {
  setText("#health", text);
  document.title = `${text} · colestore`;
  document.getElementById("health").className = `badge ${tone}`;
  const list = document.getElementById("warnings");
  const items = warnings.map((warning) => element("li", warning.is_failure ? "red" : "amber", warning.text));
  // Rebuilding an unchanged list would have a screen reader say it all again.
  if (items.length !== list.children.length || items.some((item, index) => !item.isEqualNode(list.children[index]))) {
    drawUnlessSelected(list, () => list.replaceChildren(...items));
  } else {
    list.classList.remove("held");
  }
}

function showHeader(report) {
  const facts = [report.role, `${report.preset} preset`, `${report.io_backend} I/O`, `version ${report.version}`];
  setText("#directory", report.directory);
  setText("#about", facts.filter((fact) => fact !== null).join(" · "));
  if (report.warnings.some((warning) => warning.is_failure)) showHealth("Failing", "red", report.warnings);
  else if (report.warnings.length > 0) showHealth("Needs a look", "amber", report.warnings);
  else showHealth("Healthy", "green", []);
}

function showBackup(backup) {
  document.getElementById("backup").hidden = backup === null;
  if (backup === null) return;
  const reach = backup.height === null ? "has no block yet" : `reaches ${format.whole(backup.height)}`;
  setText("#backup", `Backup in ${backup.target} · ${reach} · ${format.span(backup.age_seconds)} behind`);
}

function showNewestBlock(report) {
  const history = [report.keep_blocks === null ? "Keeps all history" : `Keeps ${format.whole(report.keep_blocks)} blocks`];
  if (report.lowest_read !== null) history.push(`reads from ${format.whole(report.lowest_read)}`);
  if (report.lowest_rewind !== null) history.push(`rewinds to ${format.whole(report.lowest_rewind)}`);
  // The height is held back with the digest, so that the two always belong together.
  drawUnlessSelected(document.getElementById("newest"), () => {
    setText("#height", report.height === null ? "None yet" : format.whole(report.height));
    setText("#digest", report.digest);
    setText("#history", history.join(" · "));
    showBackup(report.backup);
  });
}

function showGauge(id, used, total, note) {
  drawUnlessSelected(document.getElementById(id), () => {
    setText(`#${id} .figure`, format.bytes(used));
    fillBar(document.querySelector(`#${id} .bar`), used / total);
    setText(`#${id} .note`, note);
  });
}

function showDiskAndCache(report) {
  const free = report.disk_free_bytes;
  showGauge("disk", report.disk_bytes, report.disk_bytes + free, `${format.bytes(free)} free`);
  const size = [`of ${format.bytes(report.cache_budget_bytes)}`, format.counted(report.cached_values, "value")];
  if (report.cache_is_warming) size.push("warming");
  const newest = report.charts?.at(-1);
  const shares = [[newest?.value_hits, "values"], [newest?.cache_hits, "pages"]].filter(([share]) => share != null);
  const hits = shares.map(([share, kind]) => `${format.percent(share)} of ${kind}`).join(", ");
  const note = size.join(" · ") + (hits === "" ? "" : `\nHits: ${hits}`);
  showGauge("cache", report.cache_bytes, report.cache_budget_bytes, note);
}

function describeContact(follower) {
  if (follower.lag_blocks !== null) {
    const newest = follower.leader_height === null ? [] : [`its newest block is ${format.whole(follower.leader_height)}`];
    return [...newest, `${format.counted(follower.lag_blocks, "block")} behind`];
  }
  let contact = "not heard from yet";
  if (follower.leader_is_cut_off) contact = "it is out of touch with the server that takes the writes";
  else if (follower.silent_seconds !== null) contact = `last heard ${format.age(follower.silent_seconds)}`;
  return [contact, "how many blocks are missing is unknown"];
}

function showLeader(follower) {
  const card = document.getElementById("lag");
  card.hidden = follower === null;
  if (follower === null) return;
  const facts = [follower.leader, follower.phase, ...describeContact(follower)];
  drawUnlessSelected(card, () => setText("#leader", facts.join(" · ")));
}

function showReport(report) {
  signIn.hidden = true;
  main.hidden = false;
  reportedAt = Date.now();
  setUnreachable(false);
  document.querySelector("footer").hidden = report.charts === null;
  showHeader(report);
  showNewestBlock(report);
  showDiskAndCache(report);
  showLeader(report.follower);
  for (const [chart, emptyText] of charts) {
    chart.show(report.charts ?? [], report.charts ? emptyText : "Not measured, since metrics.enabled is false");
  }
  drawLevels(report.layout);
  drawJobs(report.layout);
}

function askForToken(error) {
  sessionStorage.removeItem("token");
  main.hidden = true;
  signIn.hidden = false;
  setUnreachable(false);
  showHealth("Needs a token", "amber", []);
  setText("#token-error", error);
  document.getElementById("token").focus();
}

function setUnreachable(value) {
  isUnreachable = value;
  main.classList.toggle("stale", value);
  document.getElementById("stale").hidden = !value || main.hidden;
}

function showUnreachable(error) {
  setUnreachable(true);
  showHealth("Unreachable", "red", [{ is_failure: true, text: `The server does not answer (${error.message}).` }]);
  showAge();
}

/** Dates the last report, in the banner that stays at the top, in the tab's title and on the charts. */
function showAge() {
  if (!isUnreachable || main.hidden) return;
  const seconds = (Date.now() - reportedAt) / 1000;
  setText("#stale", `These figures are ${format.span(seconds)} old.`);
  document.title = `${format.span(seconds)} old · Unreachable · colestore`;
  for (const [chart] of charts) chart.showAsStale(seconds);
}

/** Shows a new report and sets the time for the next, unless the server wants a token first. */
async function refresh() {
  const token = sessionStorage.getItem("token");
  const headers = token === null ? {} : { authorization: `Bearer ${token}` };
  try {
    const response = await fetch("status.json", { headers, signal: AbortSignal.timeout(TIMEOUT_MILLIS) });
    if (response.status === 401) return askForToken(token === null ? "" : "The server does not accept that token.");
    if (!response.ok) throw new Error(`HTTP status ${response.status}`);
    showReport(await response.json());
  } catch (error) {
    showUnreachable(error);
  }
  refreshLater();
}

/** Refreshes after a pause, or as soon as the tab is shown or hidden. */
function refreshLater() {
  const timer = setTimeout(refreshNow, document.hidden ? HIDDEN_REFRESH_MILLIS : REFRESH_MILLIS);
  document.addEventListener("visibilitychange", refreshNow);

  function refreshNow() {
    clearTimeout(timer);
    document.removeEventListener("visibilitychange", refreshNow);
    refresh();
  }
}

signIn.addEventListener("submit", (event) => {
  event.preventDefault();
  const token = document.getElementById("token").value.trim();
  signIn.reset();
  if (!/^[!-~]{1,1024}$/.test(token)) return askForToken("A token is one word of ASCII characters.");
  sessionStorage.setItem("token", token);
  signIn.hidden = true;
  refresh();
});

setInterval(showAge, REFRESH_MILLIS);
refresh();
