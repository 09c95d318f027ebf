//! Named threads, pinned to the CPUs that the process may use.

use std::io;
use std::thread::{Builder, JoinHandle};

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
    Builder::new().name(name.to_owned()).spawn(move || {
        // A thread inherits its parent's pin, so "anywhere" has to be asked for too.
        let cpus = cpu.map_or_else(allowed, |cpu| vec![cpu]);
        if let Err(error) = confine(&cpus) {
            tracing::warn!(?cpus, %error, "cannot set a thread's CPUs; it runs where the kernel puts it");
        }
        f();
    })
}

#[cfg(test)]
mod tests {
    use super::*;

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
