//! The scrub: a check of the whole store that starts again at each interval, and is spread over it.
//!
//! It finds damage in files that no read or merge would meet for a long time. The store keeps what it finds in its
//! status, as it does for damage that a read meets.

use std::time::{Duration, Instant};

use colestore_engine::{Error, Result, Store};
use crossbeam_channel::{Receiver, Sender};

use crate::resources::workers::Threads;

/// A scrub is spread over this share of its interval, which leaves time for what the store gains meanwhile.
const SPREAD_OVER: f64 = 0.8;

/// It is never slowed below this many bytes a second, since the run that it is reading cannot be deleted.
const LEAST_RATE: f64 = (4 << 20) as f64;

/// Dropping it stops the scrub.
pub(super) struct Scrub {
    _stop: Sender<()>,
}

impl Scrub {
    pub fn start(store: &Store, interval: Duration, threads: &mut Threads) -> Result<Self> {
        let store = store.clone();
        let (stop, stopped) = crossbeam_channel::bounded(0);
        threads.spawn("scrub", None, move || {
            loop {
                let started = Instant::now();
                scrub(&store, interval, &stopped);
                if !rest_until(started + interval, &stopped) {
                    return;
                }
            }
        })?;
        Ok(Self { _stop: stop })
    }
}

fn scrub(store: &Store, interval: Duration, stopped: &Receiver<()>) {
    let started = Instant::now();
    // A check reads each file once for its checksums, and once more to hash it.
    let rate = (2.0 * store.status().disk_bytes as f64 / (interval.as_secs_f64() * SPREAD_OVER)).max(LEAST_RATE);
    let mut goes_on = true;
    let report = store.check_with(&mut |read_bytes| {
        goes_on = rest_until(started + Duration::from_secs_f64(read_bytes as f64 / rate), stopped);
        if goes_on { Ok(()) } else { Err(Error::io("scrub", "the store", std::io::ErrorKind::Interrupted.into())) }
    });
    let seconds = started.elapsed().as_secs();
    match report {
        Ok(report) if report.damage.is_empty() => {
            tracing::info!(files = report.files, bytes = report.bytes, seconds, "scrub finished");
        }
        Ok(report) => tracing::error!(damaged_places = report.damage.len(), seconds, "scrub found damage"),
        Err(error) if goes_on => tracing::warn!(%error, "scrub ended early"),
        Err(_) => {}
    }
}

/// Returns false if the server is stopping.
fn rest_until(time: Instant, stopped: &Receiver<()>) -> bool {
    stopped.recv_deadline(time).is_err_and(|error| error.is_timeout())
}
