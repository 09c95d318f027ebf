use super::*;

fn tip(height: Height, fork: u8) -> Tip {
    Tip { height: Some(height), digest: Digest([fork; 32]) }
}

/// A follower at block 10, and a clock in milliseconds.
fn follower() -> (Progress, impl Fn(u64) -> Instant) {
    let progress = Progress::new("leader", Duration::from_secs(5));
    progress.enter(Phase::Following, tip(10, 0), None);
    let start = Instant::now();
    (progress, move |millis| start + Duration::from_millis(millis))
}

fn lag(progress: &Progress, now: Instant) -> (u64, u128, bool) {
    let status = progress.status_at(now);
    (status.lag_blocks, status.lag.as_millis(), status.caught_up)
}

#[test]
fn lag_is_the_age_of_the_oldest_block_not_applied() {
    let (progress, at) = follower();
    progress.heard(tip(10, 0), None, at(0)).unwrap();
    assert_eq!(lag(&progress, at(200)), (0, 0, true));
    progress.heard(tip(12, 0), None, at(300)).unwrap();
    progress.heard(tip(15, 0), None, at(600)).unwrap();
    assert_eq!(lag(&progress, at(700)), (5, 400, true));
    progress.applied(tip(12, 0), at(800));
    assert_eq!(lag(&progress, at(900)), (3, 300, true));
    assert_eq!(lag(&progress, at(6000)), (3, 5400, false));
    progress.applied(tip(15, 0), at(6000));
    assert_eq!(lag(&progress, at(6001)), (0, 0, true));
}

#[test]
fn a_silent_leader_counts_as_lag_until_the_missed_blocks_are_applied() {
    let (progress, at) = follower();
    progress.heard(tip(10, 0), None, at(0)).unwrap();
    assert_eq!(lag(&progress, at(3000)), (0, 3000, true));
    progress.heard(tip(20, 0), None, at(8000)).unwrap();
    progress.applied(tip(11, 0), at(8100));
    assert_eq!(lag(&progress, at(8100)), (9, 8100, false));
}

#[test]
fn a_follower_on_a_lost_fork_has_not_caught_up() {
    let (progress, at) = follower();
    progress.heard(tip(10, 1), None, at(0)).unwrap();
    assert!(!progress.status_at(at(0)).caught_up);
    progress.applied(tip(9, 0), at(1));
    assert!(!progress.status_at(at(1)).caught_up);
    progress.applied(tip(10, 1), at(2));
    assert!(progress.status_at(at(2)).caught_up);
}

/// `follower` polls `leader`, and both are at block 10.
fn poll(follower: &Progress, leader: &Progress, now: Instant) -> Result<(), Loop> {
    follower.heard(tip(10, 0), Some(leader.status_at(now).encode()), now)
}

/// Each follower polls the one before it, the last one first. So news takes one call for each of them.
fn poll_along(line: &[Progress], now: Instant) {
    line.windows(2).rev().for_each(|pair| poll(&pair[1], &pair[0], now).unwrap());
}

#[test]
fn a_long_line_adds_no_lag_and_hears_that_its_head_is_cut_off() {
    let line: Vec<_> = (0..50).map(|_| follower().0).collect();
    let (_, at) = follower();
    let last = line.last().unwrap();
    for step in 0..50 {
        assert!(!last.status_at(at(250 * step)).caught_up, "no word of the source has reached it yet");
        poll_along(&line, at(250 * step));
        line[0].heard(tip(10, 0), None, at(250 * step)).unwrap();
    }
    assert_eq!(lag(last, at(12_400)), (0, 0, true));
    assert_eq!(last.status_at(at(12_400)).contact, Contact::Source);

    (50..125).for_each(|step| poll_along(&line, at(250 * step)));
    let status = last.status_at(at(31_000));
    assert_eq!((status.contact, status.caught_up), (Contact::LeaderOnly, false), "{status:?}");
}

#[test]
fn lag_counts_the_blocks_and_the_time_that_the_leader_is_behind() {
    let (middle, at) = follower();
    let (last, _) = follower();
    middle.heard(tip(10, 0), None, at(0)).unwrap();
    middle.heard(tip(25, 0), None, at(100)).unwrap();
    poll(&last, &middle, at(900)).unwrap();
    assert_eq!(lag(&last, at(1000)), (15, 800, true));
    assert_eq!(lag(&last, at(5200)), (15, 5100, false));
}

#[test]
fn a_loop_is_found_by_all_in_it_even_if_they_once_had_a_source() {
    for servers in 1..=4 {
        let ring: Vec<_> = (0..servers).map(|_| follower().0).collect();
        let (outside, at) = follower();
        ring.iter().for_each(|member| member.heard(tip(10, 0), None, at(0)).unwrap());
        for step in 1..=40 {
            let now = at(250 * step);
            for (index, member) in ring.iter().enumerate() {
                let found = poll(member, &ring[(index + 1) % servers], now);
                assert!(step < 5 || found == Err(Loop { servers }), "{found:?} in a ring of {servers}");
            }
            poll(&outside, &ring[0], now).unwrap();
        }
        for member in ring.iter().chain([&outside]) {
            let status = member.status_at(at(10_000));
            assert!(!status.caught_up && status.line.len() <= servers + 1, "{status:?}");
        }
    }
}

#[test]
fn blocks_from_a_file_are_no_word_from_the_leader() {
    let (progress, at) = follower();
    progress.enter(Phase::Fetching, tip(10, 0), None);
    progress.heard(tip(20, 0), None, at(0)).unwrap();
    progress.applied(tip(20, 0), at(9000));
    assert_eq!(lag(&progress, at(9000)), (0, 9000, false));
    assert_eq!(progress.status_at(at(9000)).contact, Contact::None);
}
