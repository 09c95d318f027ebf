// Fetches the server's report every second, and shows it. `report.rs` defines the report.

import { Chart } from "./chart.js";
import { element, fillBar, setText } from "./dom.js";
import * as format from "./format.js";
import { drawJobs, drawLevels } from "./layout.js";

const REFRESH_MILLIS = 1000;
const TIMEOUT_MILLIS = 5000;

const main = document.querySelector("main");
const signIn = document.getElementById("sign-in");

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
  [latencyChart("get"), "No gets lately"],
];

function showHealth(text, tone, warnings) {
  setText("#health", text);
  document.getElementById("health").className = `badge ${tone}`;
  const list = document.getElementById("warnings");
  const items = warnings.map((warning) => element("li", warning.is_failure ? "red" : "amber", warning.text));
  // Rebuilding an unchanged list would undo a selection, and have a screen reader say it all again.
  if (items.length !== list.children.length || items.some((item, index) => !item.isEqualNode(list.children[index]))) {
    list.replaceChildren(...items);
  }
}

function showHeader(report) {
  const role = report.follower ? "follower" : report.read_only ? "read-only" : "takes writes";
  setText("#directory", report.directory);
  setText("#about", `${role} · ${report.io_backend} I/O · version ${report.version}`);
  if (report.warnings.some((warning) => warning.is_failure)) showHealth("Failing", "red", report.warnings);
  else if (report.warnings.length > 0) showHealth("Needs a look", "amber", report.warnings);
  else showHealth("Healthy", "green", []);
}

function showNewestBlock(report) {
  const history = [report.keep_blocks === null ? "Keeps all history" : `Keeps ${format.whole(report.keep_blocks)} blocks`];
  if (report.lowest_read !== null) history.push(`reads from ${format.whole(report.lowest_read)}`);
  if (report.lowest_rewind !== null) history.push(`rewinds to ${format.whole(report.lowest_rewind)}`);
  setText("#height", report.height === null ? "None yet" : format.whole(report.height));
  setText("#digest", report.digest);
  setText("#history", history.join(" · "));
}

function showGauge(id, used, total, note) {
  setText(`#${id} .figure`, format.bytes(used));
  fillBar(document.querySelector(`#${id} .bar`), used / total);
  setText(`#${id} .note`, note);
}

function showDiskAndCache(report) {
  const free = report.disk_free_bytes;
  showGauge("disk", report.disk_bytes, report.disk_bytes + free, `${format.bytes(free)} free`);
  const hits = report.charts?.at(-1)?.cache_hits;
  const hitsNote = hits == null ? "" : ` · ${format.percent(hits)} hits`;
  showGauge("cache", report.cache_bytes, report.cache_budget_bytes, `of ${format.bytes(report.cache_budget_bytes)}${hitsNote}`);
}

function showLeader(follower) {
  document.getElementById("lag").hidden = follower === null;
  if (follower === null) return;
  const facts = [follower.leader, follower.phase];
  if (follower.leader_height !== null) {
    facts.push(`its newest block is ${format.whole(follower.leader_height)}`);
    facts.push(`${format.counted(follower.lag_blocks, "block")} behind`);
  }
  if (follower.lag_seconds > 0) facts.push(`behind for ${format.duration(follower.lag_seconds)}`);
  setText("#leader", facts.join(" · "));
}

function showReport(report) {
  signIn.hidden = true;
  main.hidden = false;
  main.classList.remove("stale");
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
  showHealth("Needs a token", "amber", []);
  setText("#token-error", error);
  document.getElementById("token").focus();
}

function showUnreachable(error) {
  const caveat = main.hidden ? "" : " What you see is its last report.";
  main.classList.add("stale");
  showHealth("Unreachable", "red", [{ is_failure: true, text: `The server does not answer (${error.message}).${caveat}` }]);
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
  setTimeout(refreshWhenVisible, REFRESH_MILLIS);
}

/** A tab in the background costs the server nothing. */
function refreshWhenVisible() {
  if (document.hidden) document.addEventListener("visibilitychange", refreshWhenVisible, { once: true });
  else refresh();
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

refresh();
