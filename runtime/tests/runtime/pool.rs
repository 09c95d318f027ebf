//! The buffer pool: right bytes, few reads, bounded memory.

use std::sync::Barrier;

use colestore_runtime::{Error, PAGE, PAYLOAD, PagedFile, Pages, Pool, SimDisk};

use crate::{Site, filled, payload, read_batch};

const MIB: u64 = 1 << 20;

#[test]
fn any_budget_gives_right_pages_even_while_all_are_held() {
    for site in &Site::all() {
        let file = site.paged_file(1, 1200);
        for budget in [0, 64 << 10, 4 * MIB, u64::MAX] {
            let pool = Pool::new(&site.disk, budget);
            let held: Vec<_> = (0..1200).map(|n| Pages::blocking(&pool).page(&file, n).unwrap()).collect();
            assert!(pool.stats().resident_bytes <= budget);
            drop(pool);
            assert!(held.iter().zip(0..).all(|(page, number)| *page == payload(1, number)));
        }
    }
}

#[test]
fn a_hit_neither_reads_nor_copies_and_frames_are_reused() {
    let site = Site::simulated(&SimDisk::new(1));
    let (file, pool) = (site.paged_file(1, 500), Pool::new(&site.disk, 64 << 10));
    let mut pages = Pages::blocking(&pool);
    assert_eq!(pages.page(&file, 3).unwrap().as_ptr(), pages.page(&file, 3).unwrap().as_ptr());
    let stats = pool.stats();
    assert_eq!((stats.hits, stats.misses, stats.page_reads), (1, 1, 1));
    let frames: std::collections::HashSet<_> = (0..500).map(|n| pages.page(&file, n).unwrap().as_ptr()).collect();
    assert!(frames.len() <= 16 && pool.stats().evictions >= 500 - 16);
}

#[test]
fn a_scan_leaves_hot_pages_cached() {
    let site = Site::simulated(&SimDisk::new(1));
    let (hot, cold, pool) = (site.paged_file(1, 500), site.paged_file(2, 8000), Pool::new(&site.disk, 4 * MIB));
    let mut pages = Pages::blocking(&pool);
    (0..1000).for_each(|number| drop(pages.page(&hot, number % 500).unwrap()));
    for number in (0..8000).flat_map(|number| [number; 3]) {
        assert_eq!(pages.page_ahead(&cold, number, (8000 - number).min(16)).unwrap(), payload(2, number));
    }
    assert_eq!((pool.stats().page_reads, pool.stats().misses), (8500, 500 + 8000 / 16));
    (0..8000).for_each(|number| drop(pages.page(&cold, number).unwrap()));
    let before = pool.stats().page_reads;
    (0..500).for_each(|number| drop(pages.page(&hot, number).unwrap()));
    assert_eq!(pool.stats().page_reads, before);
}

#[test]
fn a_new_working_set_displaces_an_old_one() {
    let site = Site::simulated(&SimDisk::new(1));
    let pool = Pool::new(&site.disk, 4 * MIB);
    for salt in [1, 2] {
        let file = site.paged_file(salt, 600);
        let pass = |_| {
            let before = pool.stats().misses;
            (0..600).for_each(|number| drop(Pages::blocking(&pool).page(&file, number).unwrap()));
            pool.stats().misses - before
        };
        assert_eq!((0..8).map(pass).collect::<Vec<_>>()[7], 0);
    }
}

#[test]
fn a_batch_larger_than_the_ring_and_the_cache_reads_each_page_once() {
    for site in &Site::all() {
        let (file, pool) = (site.paged_file(1, 1000), Pool::new(&site.disk, 64 << 10));
        let wanted: Vec<_> = (0..2000).map(|n| (&file, n / 2)).collect();
        assert!((1000..=2000).contains(&read_batch(&pool, &wanted).unwrap()));
        assert_eq!(pool.stats().page_reads, 1000);
    }
}

#[test]
fn a_request_in_a_batch_keeps_its_pages_through_many_misses() {
    for site in &Site::all() {
        let (file, pool, mut done) = (site.paged_file(1, 900), Pool::new(&site.disk, 0), 0);
        let attempt = |pages: &mut Pages<'_>, at: usize| {
            let found = (0..3).map(|part| at as u64 + 300 * part).all(|n| pages.page(&file, n).is_ok());
            done += usize::from(found);
            Ok::<_, Error>(found)
        };
        pool.batch(300, attempt).unwrap();
        assert_eq!((done, pool.stats().page_reads), (300, 900));
    }
}

#[test]
fn concurrent_misses_share_one_read() {
    for site in &Site::all() {
        let (file, pool, start) = (site.paged_file(1, 600), Pool::new(&site.disk, 64 * MIB), Barrier::new(6));
        let read = |thread: u64| {
            // Opposite orders, so that batches lead and follow each other.
            let wanted: Vec<_> =
                (0..600).map(|n| (&file, if thread.is_multiple_of(2) { n } else { 599 - n })).collect();
            start.wait();
            match thread {
                0..3 => assert!(
                    wanted.iter().all(|&(_, n)| Pages::blocking(&pool).page(&file, n).unwrap() == payload(1, n))
                ),
                _ => drop(read_batch(&pool, &wanted).unwrap()),
            }
        };
        std::thread::scope(|scope| (0..6).for_each(|thread| drop(scope.spawn(move || read(thread)))));
        assert_eq!(pool.stats().page_reads, 600);
    }
}

#[test]
fn spans_join_payloads_and_are_cached_whole() {
    let whole: Vec<u8> = (0..4200).flat_map(|number| payload(1, number)).collect();
    for site in &Site::all() {
        let (file, pool) = (site.paged_file(1, 4200), Pool::new(&site.disk, 256 * MIB));
        let mut pages = Pages::blocking(&pool);
        for offset in [0, 1, PAYLOAD - 1, PAYLOAD, 3 * PAYLOAD + 17] {
            for len in [0, 1, 2, PAYLOAD - 1, PAYLOAD, PAYLOAD + 1, 5 * PAYLOAD] {
                assert!(pages.span(&file, offset as u64, len).unwrap() == whole[offset..][..len], "{offset} {len}");
            }
        }
        let large = pages.span(&file, 5, 16 << 20).unwrap();
        assert!(large == whole[5..][..16 << 20]);
        assert_eq!(pages.span(&file, 5, 16 << 20).unwrap().as_ptr(), large.as_ptr());
        for (offset, len) in [(whole.len() as u64 - 1, 2), (0, usize::MAX), (u64::MAX, 9000), (u64::MAX, 1)] {
            assert!(matches!(pages.span(&file, offset, len), Err(Error::Damaged { .. })), "{offset} {len}");
        }
    }
}

#[test]
fn damage_names_its_offset_and_spares_other_pages() {
    for site in &Site::all() {
        let (file, pool) = (site.paged_file(1, 8), Pool::new(&site.disk, 64 * MIB));
        site.disk.queue(&[]).write(file.file(), 2 * PAGE as u64, &filled(1, 3)).unwrap();
        let damaged_page = |error| match error {
            Error::Damaged { path, offset } if path == file.file().path() => offset / PAGE as u64,
            other => panic!("{other}"),
        };
        let mut pages = Pages::blocking(&pool);
        assert_eq!(pages.page_ahead(&file, 0, 8).unwrap(), payload(1, 0));
        assert_eq!(pages.page_ahead(&file, 6, 8).unwrap(), payload(1, 6));
        assert_eq!(damaged_page(pages.page(&file, 2).unwrap_err()), 2);
        assert_eq!(damaged_page(pages.span(&file, 0, 4 * PAYLOAD).unwrap_err()), 2);
        assert_eq!(damaged_page(pages.page(&file, 8).unwrap_err()), 8);
        assert_eq!(damaged_page(pages.page(&PagedFile::new(file.file().clone(), 99), 1).unwrap_err()), 1);
        // A batch that fails still lands its other reads, which other threads may be waiting for.
        assert_eq!(damaged_page(read_batch(&pool, &[(&file, 2), (&file, 3)]).unwrap_err()), 2);
        assert_eq!(Pages::deferred(&pool).page(&file, 3).unwrap(), payload(1, 3));
    }
}

#[test]
fn a_failed_read_is_not_remembered() {
    let sim = SimDisk::new(1);
    let site = Site::simulated(&sim);
    let (file, pool) = (site.paged_file(1, 1), Pool::new(&site.disk, MIB));
    sim.schedule_read_error(0);
    assert!(matches!(Pages::blocking(&pool).page(&file, 0), Err(Error::Io { .. })));
    assert_eq!(Pages::blocking(&pool).page(&file, 0).unwrap(), payload(1, 0));
}

#[test]
fn forgetting_frees_one_file_and_keeps_the_accounts_straight() {
    let site = Site::simulated(&SimDisk::new(1));
    let files = [(site.paged_file(1, 10), 10), (site.paged_file(2, 400), 400)];
    let (pool, mut rng) = (Pool::new(&site.disk, MIB), fastrand::Rng::with_seed(1));
    let mut pages = Pages::blocking(&pool);
    for _ in 0..20_000 {
        let (file, len) = &files[rng.usize(..2)];
        let number = rng.u64(..len - 1);
        match rng.u32(..500) {
            0 => pool.forget(file),
            1..50 => assert_eq!(pages.span(file, number * PAYLOAD as u64, 5000).unwrap().len(), 5000),
            _ => assert_eq!(pages.page(file, number).unwrap(), payload(file.salt(), number)),
        }
        assert!(pool.stats().resident_bytes <= MIB);
    }
    pages.page(&files[1].0, 0).unwrap();
    pool.forget(&files[0].0);
    assert!(Pages::deferred(&pool).page(&files[1].0, 0).is_ok());
    pool.forget(&files[1].0);
    assert_eq!(pool.stats().resident_bytes, 0);
}
