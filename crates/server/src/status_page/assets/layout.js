// The picture of the groups and levels, and the list of flushes and merges.

import { bar, element } from "./dom.js";
import * as format from "./format.js";

function row(name, picture, note) {
  return element("div", "row", element("span", "", name), picture, element("span", "note", note));
}

function groupRows(layout) {
  const entries = format.counted(layout.dynamic_entries, "entry");
  const rows = [row("Dynamic group", bar(layout.dynamic_filled, "teal"), `${entries} · ${format.percent(layout.dynamic_filled)} full`)];
  if (layout.waiting_entries !== null) {
    const isFlushing = layout.jobs.some((job) => job.level === 1);
    const note = `${format.counted(layout.waiting_entries, "entry")} · ${isFlushing ? "being flushed" : "flushed"}`;
    rows.push(row("Waiting group", bar(1, isFlushing ? "amber" : "teal"), note));
  }
  return rows;
}

/** One box for each run, oldest first, and an outline for each run that the level still has room for. */
function levelRow(level, layout) {
  const room = Math.max(layout.size_ratio + layout.merge_delay - 1, level.runs);
  const isMerging = layout.jobs.some((job) => job.level === level.level + 1);
  const boxes = Array.from({ length: room }, (_, index) => {
    const tone = isMerging && index < layout.size_ratio ? "amber" : "blue";
    return element("div", index < level.runs ? `run ${tone}` : "");
  });
  const note = [format.counted(level.runs, "run"), format.counted(level.keys, "key"), format.bytes(level.bytes)];
  return row(`Level ${level.level}`, element("div", "runs", ...boxes), note.join(" · "));
}

export function drawLevels(layout) {
  const key = element(
    "p",
    "key note",
    element("span", "teal", `In memory (${format.bytes(layout.group_memory_bytes)})`),
    element("span", "blue", "A run on disk"),
    element("span", "amber", "Being flushed or merged"),
  );
  const levels = layout.levels.map((level) => levelRow(level, layout));
  document.getElementById("levels").replaceChildren(...groupRows(layout), ...levels, key);
}

function jobName(job, layout) {
  if (job.level === 1) return "Flush of the waiting group";
  return `Merge of ${layout.size_ratio} runs into level ${job.level}`;
}

export function drawJobs(layout) {
  const jobs = layout.jobs.map((job) => {
    const state = job.has_failed ? "failed" : format.percent(job.progress);
    const title = element("p", "", element("span", "", jobName(job, layout)), element("b", "", state));
    return element("div", "job", title, job.has_failed ? bar(1, "red") : bar(job.progress, "amber"));
  });
  const none = element("p", "note", "None now. The next flush starts when the dynamic group is full.");
  document.getElementById("jobs").replaceChildren(...(jobs.length > 0 ? jobs : [none]));
}
