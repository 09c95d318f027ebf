//! Asynchronous fetches, under the smallest event loop that can drive them.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use colestore_runtime::{Backend, Fetcher, PagedFile, Pages, Pool};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fd::{AsFd, OwnedFd};

use crate::{Site, payload};

struct Signal(OwnedFd);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        rustix::io::write(&self.0, &1u64.to_ne_bytes()).unwrap();
    }
}

/// Polls only when woken and completes only when signalled, so a lost wake-up shows.
fn drive(fetcher: &Fetcher, mut tasks: Vec<Pin<Box<dyn Future<Output = ()> + Send + '_>>>) {
    let signal = Arc::new(Signal(eventfd(1, EventfdFlags::NONBLOCK).unwrap()));
    let waker = Waker::from(signal.clone());
    while !tasks.is_empty() {
        let sources = [signal.0.as_fd()].into_iter().chain(fetcher.event_fd());
        let mut sources: Vec<_> = sources.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        assert_ne!(poll(&mut sources, Some(&Timespec { tv_sec: 60, tv_nsec: 0 })), Ok(0), "nothing will wake us");
        if sources.get(1).is_some_and(|ring| !ring.revents().is_empty()) {
            fetcher.complete();
        }
        if rustix::io::read(&signal.0, &mut [0; 8]).is_ok() {
            tasks.retain_mut(|task| task.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
        }
    }
}

async fn read(pool: &Pool, fetcher: &Fetcher, file: &PagedFile, numbers: std::ops::Range<u64>) {
    let mut pages = Pages::deferred(pool);
    numbers.clone().for_each(|number| drop(pages.page(file, number)));
    pages.fetch_async(fetcher).await.unwrap();
    assert!(numbers.into_iter().all(|number| pages.page(file, number).unwrap() == payload(file.salt(), number)));
}

#[test]
fn overlapping_requests_share_reads() {
    for site in &Site::all() {
        let (file, pool) = (site.paged_file(1, 1200), Pool::new(&site.disk, 64 << 20));
        let fetcher = Fetcher::new(&pool);
        assert_eq!(fetcher.event_fd().is_some(), site.disk.backend() == Backend::Uring);
        drive(&fetcher, (0..10).map(|n| Box::pin(read(&pool, &fetcher, &file, n * 100..n * 100 + 300)) as _).collect());
        assert_eq!(pool.stats().page_reads, 1200);
    }
}

#[test]
fn a_dropped_request_harms_nobody() {
    for site in &Site::all() {
        let (file, pool) = (site.paged_file(1, 900), Pool::new(&site.disk, 64 << 20));
        let fetcher = Fetcher::new(&pool);
        let abandon = |numbers| -> Poll<()> {
            pin!(read(&pool, &fetcher, &file, numbers)).poll(&mut Context::from_waker(Waker::noop()))
        };
        let _ = abandon(0..300);
        // This thread is the fetcher's own, so waiting for the fetcher here would never end.
        assert_eq!(Pages::blocking(&pool).page(&file, 299).unwrap(), payload(1, 299));
        drive(&fetcher, vec![Box::pin(read(&pool, &fetcher, &file, 0..600))]);
        let _ = abandon(600..900);
        drop(fetcher);
        let other = Fetcher::new(&pool);
        drive(&other, vec![Box::pin(read(&pool, &other, &file, 0..900))]);
    }
}
