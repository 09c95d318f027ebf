//! Power loss on ext4, XFS and btrfs, under the real binaries. Run it with `.ci/power-loss`, which lists the settings.
//!
//! 1. A scenario runs on two loop devices whose writes and flushes are recorded, beside what its programs acknowledge.
//! 2. Each *image* is what a power cut at one point of that record could leave on both devices.
//! 3. The image is mounted, and the scenario examines it.
//!
//! | File | Job |
//! |---|---|
//! | `scenario/` | What runs, and what must hold afterwards |
//! | `server.rs`, `chain.rs` | A store's server, and its comparison with the model |
//! | `machine.rs`, `device.rs` | Mounts and processes; the recorded devices |
//! | `image.rs`, `record.rs` | Where the power fails and what survives; what was written and acknowledged |

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "this runs real processes on real files")]

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "the server's tests use the rest")]
#[path = "../server/harness.rs"]
mod harness;

mod chain;
mod device;
mod image;
mod machine;
mod record;
mod scenario;
mod server;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{self, AssertUnwindSafe};
use std::path::PathBuf;
use std::time::Instant;

use image::Cut;
use machine::{LeftOutSync, Machine, work_dir};
use record::Record;
use scenario::{Aftermath, Plan};

/// The images of each kind.
#[derive(Default)]
struct Tally(RefCell<BTreeMap<&'static str, u64>>);

impl Tally {
    fn count(&self, kind: &'static str) {
        *self.0.borrow_mut().entry(kind).or_default() += 1;
    }

    /// Describes and forgets those of `kinds` that have images.
    fn take(&self, kinds: impl IntoIterator<Item = &'static str>) -> String {
        let describe = |kind| Some(format!("{} {kind}", self.0.borrow_mut().remove(kind)?));
        kinds.into_iter().filter_map(describe).collect::<Vec<_>>().join(", ")
    }

    fn summary(&self) -> String {
        let by_file_system = self.take(scenario::FILE_SYSTEMS);
        let by_scenario = self.take(scenario::SCENARIOS.iter().map(|scenario| scenario.name));
        let others: Vec<_> = self.0.borrow().keys().copied().collect();
        format!("{by_file_system}; {by_scenario}; {}", self.take(others))
    }
}

fn setting(name: &str) -> Option<String> {
    std::env::var(format!("COLESTORE_POWER_LOSS_{name}")).ok().filter(|value| !value.is_empty())
}

fn number(text: &str) -> u64 {
    text.parse().ok().filter(|&number| number > 0).unwrap_or_else(|| panic!("{text:?} is not a number from 1 up"))
}

fn record(plan: &Plan, left_out: Option<LeftOutSync>) -> Record {
    let machine = Machine::formatted(plan.file_system, left_out);
    (plan.scenario.record)(&machine, plan);
    machine.into_record()
}

/// Mounts and examines one image of a record. Returns what is wrong with it.
fn examine(plan: &Plan, record: &Record, image: u64, tally: &Tally) -> Result<(), String> {
    examine_cut(plan, record, &Cut::choose(record, plan.seed << 32 | image), tally)
}

fn examine_cut(plan: &Plan, record: &Record, cut: &Cut, tally: &Tally) -> Result<(), String> {
    let (images, lost_sectors) = cut.images(record);
    tally.count(plan.file_system);
    tally.count(plan.scenario.name);
    if lost_sectors > 0 {
        tally.count("with writes lost");
    }
    let examined = panic::catch_unwind(AssertUnwindSafe(|| {
        let machine = Machine::after_power_cut(plan.file_system, images);
        let count = &|kind| tally.count(kind);
        (plan.scenario.examine)(&Aftermath { machine, record, position: cut.position, count }, plan);
    }));
    examined.map_err(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref().copied());
        format!("{cut:?}: {}", message.unwrap_or("a panic"))
    })
}

/// Where the record of a seed is kept if one of its images fails.
fn saved_record(seed: u64) -> PathBuf {
    work_dir().with_file_name(format!("{seed}.record"))
}

#[test]
#[ignore = "run .ci/power-loss"]
fn no_image_loses_what_was_acknowledged() {
    let seeds = setting("SEEDS").expect("run this through .ci/power-loss");
    let (first, last) = seeds.split_once('-').unwrap_or((&seeds, &seeds));
    let is_wanted =
        |plan: &Plan| setting("ONLY").is_none_or(|name| [plan.scenario.name, plan.file_system].contains(&&*name));
    let tally = Tally::default();
    let (mut passed, mut failed) = (0, 0);
    for plan in (number(first)..=number(last)).map(Plan::of).filter(is_wanted) {
        let started = Instant::now();
        let record = record(&plan, None);
        let images = setting("IMAGES").map_or(plan.scenario.images, |images| number(&images));
        for image in 1..=images {
            let Err(fault) = examine(&plan, &record, image, &tally) else {
                passed += 1;
                continue;
            };
            failed += 1;
            record.save(&saved_record(plan.seed));
            println!("FAILED: {plan}: {fault}\nrepeat it with: .ci/power-loss --repeat {}:{image}", plan.seed);
        }
        println!("{plan}: {images} images of {} writes and flushes, in {:.0?}", record.events.len(), started.elapsed());
    }
    println!("power loss, seeds {seeds}: {passed} images passed and {failed} failed ({})", tally.summary());
    assert!(passed > 0 && failed == 0);
}

#[test]
#[ignore = "run .ci/power-loss --repeat SEED:IMAGE"]
fn one_image_of_a_saved_record() {
    let wanted = setting("REPEAT").expect("run this through .ci/power-loss");
    let (seed, image) = wanted.split_once(':').expect("name the image as SEED:IMAGE");
    let plan = Plan::of(number(seed));
    examine(&plan, &Record::load(&saved_record(plan.seed)), number(image), &Tally::default()).unwrap();
}

#[test]
#[ignore = "run .ci/power-loss"]
fn a_new_validator_is_whole_once_init_has_returned() {
    for file_system in scenario::FILE_SYSTEMS {
        for is_second_form in [false, true] {
            let plan = Plan { scenario: &scenario::INIT, file_system, is_second_form, ..Plan::of(1) };
            let record = record(&plan, None);
            let examined = examine_cut(&plan, &record, &Cut::at_the_end(&record), &Tally::default());
            examined.unwrap_or_else(|fault| panic!("{plan}: {fault}"));
        }
    }
}

#[test]
#[ignore = "run .ci/power-loss"]
fn a_sync_that_is_left_out_is_caught() {
    const MOST_IMAGES: u64 = 200;
    let segments = (1..=20).map(|number| format!("--trace-path=WORK/disk0/node/store/{number:08}.log "));
    let log_syncs = (segments.collect::<String>() + "--inject=fdatasync:retval=0").leak();
    let syncs = [
        ("the log", "store", "ext4", "serve", &*log_syncs),
        ("a snapshot file", "snapshots", "xfs", "snapshot create", "--inject=fsync:retval=0:when=1"),
        ("a snapshot file's directory", "snapshots", "btrfs", "snapshot create", "--inject=fsync:retval=0:when=2"),
        ("a backup", "backup", "ext4", "backup create", "--inject=fsync:retval=0"),
    ];
    for (what, scenario, file_system, command, strace_flags) in syncs {
        let is_wanted = |plan: &Plan| (plan.scenario.name, plan.file_system) == (scenario, file_system);
        let plan = (1..).map(Plan::of).find(is_wanted).unwrap();
        let record = record(&plan, Some(LeftOutSync { command, strace_flags }));
        // These failures are wanted, so they are not printed as panics.
        let usual_hook = panic::take_hook();
        panic::set_hook(Box::new(|_| {}));
        let fault = |image| Some((image, examine(&plan, &record, image, &Tally::default()).err()?));
        let caught = (1..=MOST_IMAGES).filter_map(fault).find(|(_, fault)| fault.contains("acknowledged state lost"));
        panic::set_hook(usual_hook);
        let (image, _) = caught.unwrap_or_else(|| panic!("no image needs the sync of {what}"));
        println!("without the sync of {what}, image {image} on {file_system} loses what was acknowledged");
    }
}
