//! Checks `deploy/`, `dashboards/`, the metrics and the status page with the real tools, which `.ci/install` installs.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "these tests drive real processes")]

#[path = "../common/process.rs"]
mod process;

mod alerts;
mod compose;
mod embedding;
mod filters;
mod grafana;
mod sandbox;
mod scraping;
mod status_page;
mod support;
mod syncs;
mod tasks;
