//! The status page: a few static files, and one JSON report that their script fetches every second.
//!
//! The files hold nothing about the store, so only the report is secret. The page changes nothing, and asks no other
//! host for anything: `CONTENT_SECURITY_POLICY` has the browser enforce that.

mod activity;
mod layout;
mod report;

use std::cell::RefCell;
use std::time::{Duration, Instant};

use colestore_engine::internal::collect_traffic;
use tokio::time::MissedTickBehavior;

use self::activity::{Activity, Reading};
use self::report::Report;
use crate::metrics::get_many_timings;
use crate::state::Shared;

/// The page at `/`.
pub(crate) const HTML: &str = include_str!("assets/index.html");

pub(crate) const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const READING_INTERVAL: Duration = Duration::from_secs(1);

/// The media type and text of a file that the page loads.
pub(crate) fn asset(path: &str) -> Option<(&'static str, &'static str)> {
    const SCRIPT: &str = "text/javascript; charset=utf-8";
    Some(match path {
        "/assets/style.css" => ("text/css; charset=utf-8", include_str!("assets/style.css")),
        "/assets/main.js" => (SCRIPT, include_str!("assets/main.js")),
        "/assets/chart.js" => (SCRIPT, include_str!("assets/chart.js")),
        "/assets/dom.js" => (SCRIPT, include_str!("assets/dom.js")),
        "/assets/format.js" => (SCRIPT, include_str!("assets/format.js")),
        "/assets/layout.js" => (SCRIPT, include_str!("assets/layout.js")),
        _ => return None,
    })
}

/// Remembers the last minutes, so that the charts are full as soon as somebody opens the page. It outlives the store
/// that a follower's snapshot replaces.
#[derive(Default)]
pub(crate) struct StatusPage {
    activity: RefCell<Activity>,
}

impl StatusPage {
    /// Takes a reading every second, until the future is dropped. It takes none if metrics are turned off.
    pub async fn record(&self, shared: &Shared) {
        if !shared.timed {
            return std::future::pending().await;
        }
        self.activity.borrow_mut().restart_window();
        let mut ticks = tokio::time::interval(READING_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            self.activity.borrow_mut().add(Reading {
                at: Instant::now(),
                traffic: collect_traffic(),
                get_many: get_many_timings(),
                cache: shared.store().status().cache,
                lag: shared.follower_status().map(|status| status.lag),
            });
        }
    }

    /// All that the page shows, as JSON.
    pub fn report(&self, shared: &Shared) -> String {
        let charts = shared.timed.then(|| self.activity.borrow().charts(Instant::now()));
        serde_json::to_string(&Report::new(shared, charts)).expect("a report has only strings, numbers and lists")
    }
}
