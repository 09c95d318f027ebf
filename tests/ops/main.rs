//! Checks `deploy/`, `dashboards/`, the metrics and the status page with the real tools, which `.ci/install` installs.
//!
//! | Part | Tested with | Not tested |
//! |---|---|---|
//! | Metrics and alerts | `promtool`; Debian's Prometheus, scraping a loaded server | The version in `compose.yaml` |
//! | Dashboard | The types of `@grafana/schema`; every query returns data | Loading it or the provisioning files in Grafana |
//! | Unit | `systemd-analyze verify` and `security` | Running under systemd |
//! | The unit's filter, and the seccomp profile | An operator's tasks under each, on x86-64 | A container runtime's own calls |
//! | Compose file | `docker-compose config` | Starting it |
//! | Dockerfile | Its health check, under the profile | Building it |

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
