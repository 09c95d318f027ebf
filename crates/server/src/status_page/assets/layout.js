// The picture of the groups, levels and eras, and the list of flushes and merges.

import { bar, drawUnlessSelected, element } from "./dom.js";
import * as format from "./format.js";

/** A row of an era's runs, or of retired eras, has at most this many boxes. Its note gives the true number. */
const MAX_BOXES = 32;

function replaceRows(id, rows) {
  const list = document.getElementById(id);
  drawUnlessSelected(list.closest(".card"), () => list.replaceChildren(...rows));
}

function hasJob(layout, kind) {
  return layout.jobs.some((job) => job.kind === kind);
}

function row(name, picture, note) {
  return element("div", "row", element("span", "", name), picture, element("span", "note", note));
}

function groupRows(layout) {
  const entries = format.counted(layout.dynamic_entries, "entry");
  const rows = [row("Dynamic group", bar(layout.dynamic_filled, "teal"), `${entries} · ${format.percent(layout.dynamic_filled)} full`)];
  if (layout.waiting_entries !== null) {
    const isFlushing = hasJob(layout, "flush");
    const note = `${format.counted(layout.waiting_entries, "entry")} · ${isFlushing ? "being flushed" : "flushed"}`;
    rows.push(row("Waiting group", bar(1, isFlushing ? "amber" : "teal"), note));
  }
  return rows;
}

/** `count` boxes. `toneOf` gives each its tone, or null for an empty outline. */
function boxes(count, toneOf) {
  const tones = Array.from({ length: count }, (_, index) => toneOf(index));
  return element("div", "runs", ...tones.map((tone) => element("div", tone === null ? "" : `run ${tone}`)));
}

function describeRuns({ runs, keys, bytes }) {
  return [format.counted(runs, "run"), format.counted(keys, "key"), format.bytes(bytes)].join(" · ");
}

/** One box for each run, oldest first, and an outline for each run that the level still has room for. */
function levelRow(level, number, layout) {
  const room = Math.max(layout.size_ratio + layout.merge_delay - 1, level.runs);
  const isMerging = layout.jobs.some((job) => job.level === number + 1);
  const toneOf = (index) => (index >= level.runs ? null : isMerging && index < layout.size_ratio ? "amber" : "blue");
  return row(`Level ${number}`, boxes(room, toneOf), describeRuns(level));
}

function startingSection(node) {
  node.classList.add("heading");
  return node;
}

function openEraRow(eras) {
  const note = `${format.rounded(eras.open_groups)} of about ${format.counted(eras.expected_groups, "group")}`;
  const progress = bar(eras.open_groups / eras.expected_groups, "blue thin");
  return startingSection(row(`Open era ${format.whole(eras.open_index)}`, progress, note));
}

/** The closed era, the bottom run and the retired eras, as far as the store has come. */
function endedEraRows(eras, layout) {
  if (eras.open_index === 0) return [];
  const tone = hasJob(layout, "compaction") ? "amber" : "blue";
  const closed = boxes(Math.min(eras.closed.runs, MAX_BOXES), () => tone);
  const rows = [startingSection(row(`Closed era ${format.whole(eras.open_index - 1)}`, closed, describeRuns(eras.closed)))];
  if (eras.retired === 0) return rows;

  const bottomNote = `${format.counted(eras.bottom.keys, "live key")} · ${format.bytes(eras.bottom.bytes)}`;
  rows.push(row("Bottom run", boxes(1, () => tone), bottomNote));
  // Eras are deleted from the oldest on, and show as outlines.
  const shown = Math.min(eras.retired, MAX_BOXES);
  const deleted = shown - Math.ceil((shown * eras.kept) / eras.retired);
  const retiredNote = `${format.whole(eras.kept)} of ${format.whole(eras.retired)} kept · ${format.bytes(eras.kept_bytes)}`;
  rows.push(startingSection(row("Retired eras", boxes(shown, (index) => (index < deleted ? null : "grey")), retiredNote)));
  return rows;
}

export function drawLevels(layout) {
  const rows = groupRows(layout);
  if (layout.eras) rows.push(openEraRow(layout.eras));
  rows.push(...layout.levels.map((level, index) => levelRow(level, index + 1, layout)));
  if (layout.eras) rows.push(...endedEraRows(layout.eras, layout));
  const key = element(
    "p",
    "key note",
    element("span", "teal", `In memory (${format.bytes(layout.group_memory_bytes)})`),
    element("span", "blue", "A run on disk"),
    element("span", "amber", "Being flushed or merged"),
  );
  if (layout.eras?.kept > 0) key.append(element("span", "grey", "History only"));
  replaceRows("levels", [...rows, key]);
}

function jobName(job, layout) {
  const names = {
    flush: "Flush of the waiting group",
    merge: `Merge of ${layout.size_ratio} runs into level ${job.level}`,
    compaction: "Compaction of the closed era",
    directory: "Update of the key directory",
  };
  return names[job.kind];
}

export function drawJobs(layout) {
  const jobs = layout.jobs.map((job) => {
    const state = job.has_failed ? "failed" : format.percent(job.progress);
    const title = element("p", "", element("span", "", jobName(job, layout)), element("b", "", state));
    return element("div", "job", title, job.has_failed ? bar(1, "red") : bar(job.progress, "amber"));
  });
  const none = element("p", "note", "None now. The next flush starts when the dynamic group is full.");
  replaceRows("jobs", jobs.length > 0 ? jobs : [none]);
}
