//! Named threads, the CPUs that the process may use, and whether those are its own to pin threads to.

use std::cell::Cell;
use std::io;
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use rustix::process::getpid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// The CPUs that this process may run on, in order. Respects `taskset` and the cgroup's CPU set. Never empty.
pub fn allowed() -> Vec<usize> {
    // The main thread's mask, since the caller may itself be pinned.
    match sched_getaffinity(Some(getpid())) {
        Ok(set) => (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect(),
        Err(_) => (0..std::thread::available_parallelism().map_or(1, usize::from)).collect(),
    }
}

/// Whether the CPUs of [`allowed`] were set aside for this process, so that pinning threads to them is safe.
///
/// That takes a mask which leaves out some of the machine's CPUs, and no quota below the size of the mask. Processes that
/// see the whole machine, or that share its time under quotas, would all pick the same CPUs.
///
/// Under Kubernetes the answer is no. Its pool of shared CPUs is also smaller than the machine and may have no quota, so
/// it looks just like a set of our own.
pub fn are_exclusive() -> bool {
    let allowed = allowed().len();
    let online = std::fs::read_to_string("/sys/devices/system/cpu/online").ok().and_then(|list| count_cpus(&list));
    // The kubelet sets this variable in every container.
    let in_kubernetes = std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
    !in_kubernetes && is_exclusive(allowed, online, usable)
}

fn is_exclusive(allowed: usize, online: Option<usize>, usable: impl FnOnce() -> usize) -> bool {
    online.is_some_and(|online| allowed < online) && usable() >= allowed
}

/// The number of CPUs in one of the kernel's lists, such as `0-3,8`.
fn count_cpus(list: &str) -> Option<usize> {
    let count = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        Some(last.parse::<usize>().ok()?.checked_sub(first.parse().ok()?)? + 1)
    };
    list.trim().split(',').map(count).sum()
}

/// How many CPUs the process can keep busy: those of [`allowed`], or fewer under a cgroup's quota.
pub fn usable() -> usize {
    if let Some(cpus) = crate::forecast::cpus() {
        return cpus;
    }
    // The standard library also looks at the calling thread's mask, so a pinned caller takes its pin off meanwhile.
    let own = sched_getaffinity(None);
    if own.is_ok() {
        let _ = confine(&allowed());
    }
    let usable = std::thread::available_parallelism().map_or(1, usize::from);
    if let Ok(own) = own {
        let _ = sched_setaffinity(None, &own);
    }
    usable
}

/// Whether the calling thread may run on one CPU only.
pub fn is_pinned() -> bool {
    sched_getaffinity(None).is_ok_and(|set| set.count() == 1)
}

/// Pins the calling thread to one CPU.
pub fn pin(cpu: usize) -> io::Result<()> {
    confine(&[cpu])
}

fn confine(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    for &cpu in cpus {
        if cpu >= CpuSet::MAX_CPU {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, format!("there is no CPU {cpu}")));
        }
        set.set(cpu);
    }
    Ok(sched_setaffinity(None, &set)?)
}

/// Starts a thread on `cpu`, or on all allowed CPUs. A pin that the kernel refuses is logged, and the thread runs.
pub fn spawn(name: &str, cpu: Option<usize>, f: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    spawn_on(name, cpu.map(|cpu| vec![cpu]), f)
}

pub(crate) fn spawn_on(
    name: &str,
    cpus: Option<Vec<usize>>,
    f: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    Builder::new().name(name.to_owned()).spawn(move || {
        // A thread inherits its parent's pin, so "anywhere" has to be asked for too.
        let cpus = cpus.unwrap_or_else(allowed);
        if let Err(error) = confine(&cpus) {
            tracing::warn!(?cpus, %error, "cannot set a thread's CPUs; it runs where the kernel puts it");
        }
        f();
    })
}

/// A thread that calls [`give_way`] yields its CPU this often.
const YIELD_EVERY: Duration = Duration::from_micros(25);
/// If a yield lasts longer than this, the CPU went to another busy thread, and not to the kernel's I/O workers.
const LONG_YIELD: Duration = Duration::from_micros(300);

thread_local! {
    /// The keys handled since the clock was last read, and when to yield next. `None` on threads that never yield.
    static NEXT_YIELD: Cell<Option<(u32, Instant)>> = const { Cell::new(None) };
}

/// Makes [`give_way`] take effect on this thread.
pub fn enable_give_way() {
    NEXT_YIELD.set(Some((0, Instant::now())));
}

/// Yields the CPU now and then. Call it often in long computations, with the number of keys handled since the last
/// call.
///
/// A durable write is finished by a kernel thread, on the CPU that took the disk's interrupt. If a merge is computing
/// there, that kernel thread may have to wait for the next scheduler tick, and the commit waits with it. Yielding lets
/// it run at once.
///
/// If the CPU goes to another busy thread instead, this thread yields less often, so that it keeps its share.
#[inline]
pub fn give_way(keys: u32) {
    match NEXT_YIELD.get() {
        Some((calls, next)) if calls + keys < 16 => NEXT_YIELD.set(Some((calls + keys, next))),
        Some((_, next)) => NEXT_YIELD.set(Some((0, yield_if_due(next)))),
        None => {}
    }
}

/// Returns when to yield next.
fn yield_if_due(due: Instant) -> Instant {
    let before = Instant::now();
    if before < due {
        return due;
    }
    std::thread::yield_now();
    let yielded = before.elapsed();
    before + yielded + if yielded > LONG_YIELD { 8 * yielded } else { YIELD_EVERY }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quota_or_a_whole_machine_is_not_an_exclusive_set() {
        let online = count_cpus("0-31,40,48-78\n");
        assert_eq!(online, Some(64));
        assert!(is_exclusive(4, online, || 4), "a CPU set with a quota to match, or none");
        assert!(!is_exclusive(64, online, || 2), "a quota alone");
        assert!(!is_exclusive(48, online, || 4), "a quota within a shared pool");
        assert!(!is_exclusive(64, online, || 64), "the whole machine");
        assert!(!is_exclusive(4, count_cpus(""), || 4), "an unknown machine");
    }

    #[test]
    fn a_thread_is_pinned_and_its_children_are_not() {
        let cpus = allowed();
        let (sender, counts) = std::sync::mpsc::channel();
        let count = || sched_getaffinity(None).unwrap().count() as usize;
        let parent = spawn("parent", cpus.last().copied(), move || {
            sender.send(count()).unwrap();
            spawn("child", None, move || sender.send(count()).unwrap()).unwrap().join().unwrap();
        });
        parent.unwrap().join().unwrap();
        assert_eq!(counts.iter().collect::<Vec<_>>(), [1, cpus.len()]);
        assert!(pin(usize::MAX).is_err());
    }
}
