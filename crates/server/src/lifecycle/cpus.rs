//! Which CPUs serve, merge and commit. All come from the process's affinity mask, which a cgroup's CPU set bounds.
//!
//! A list of CPUs always says how many threads there are. The threads are pinned to it only as `cores.pin` allows.

use colestore_runtime::cores;

use crate::config::{Cores, CpuList, Pinned};
use colestore_engine::{Error, Result};

/// More would only matter for loads that deserve an explicit list.
const MAX_DEFAULT_SERVING: usize = 16;

/// With fewer CPUs, the writer is not worth one of its own.
const OWN_WRITER_CORE_FROM: usize = 4;

/// Fills in the lists that the settings leave open.
pub(super) fn assign(wanted: &Cores) -> Result<Cores> {
    let pins = |list: &CpuList| wanted.pin.pins(!list.0.is_empty());
    let pinned = Pinned { serving: pins(&wanted.serving), merge: pins(&wanted.merge), writer: pins(&wanted.writer) };
    Ok(Cores { pinned, ..divide(wanted, &cores::allowed(), cores::usable())? })
}

fn divide(wanted: &Cores, allowed: &[usize], quota: usize) -> Result<Cores> {
    if wanted.writer.0.len() > 1 {
        return Err(Error::InvalidInput("there is one writer thread, so cores.writer may name only one CPU".into()));
    }
    for (name, list) in [("serving", &wanted.serving), ("merge", &wanted.merge), ("writer", &wanted.writer)] {
        if let Some(cpu) = list.0.iter().find(|cpu| !allowed.contains(cpu)) {
            let allowed = CpuList(allowed.to_vec());
            return Err(Error::InvalidInput(format!(
                "the {name} cores include CPU {cpu}, but this process may only use {allowed}"
            )));
        }
    }
    let others = |taken: &CpuList| {
        let free: Vec<usize> = allowed.iter().copied().filter(|cpu| !taken.0.contains(cpu)).collect();
        if free.is_empty() { allowed.to_vec() } else { free }
    };
    let mut cores = wanted.clone();
    if cores.merge.0.is_empty() {
        let mut free = others(&cores.serving);
        cores.merge.0 = free.split_off(free.len().saturating_sub((quota / 4).max(1)));
    }
    if cores.serving.0.is_empty() {
        cores.serving.0 = others(&cores.merge);
        let taken = cores.merge.0.len() + usize::from(quota >= OWN_WRITER_CORE_FROM);
        cores.serving.0.truncate(quota.saturating_sub(taken).clamp(1, MAX_DEFAULT_SERVING));
    }
    if cores.writer.0.is_empty() {
        // A writer that hashes on a serving core holds up its reads, so without a free core it shares a merge core.
        let mut free = others(&cores.serving).into_iter().filter(|cpu| !cores.merge.0.contains(cpu));
        cores.writer.0 = vec![free.next_back().unwrap_or(cores.merge.0[0])];
    }
    Ok(cores)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lists(serving: &str, merge: &str, allowed: &str, quota: usize) -> Result<(String, String, String)> {
        let wanted = Cores { serving: serving.parse().unwrap(), merge: merge.parse().unwrap(), ..Cores::default() };
        let cores = divide(&wanted, &allowed.parse::<CpuList>().unwrap().0, quota)?;
        Ok((cores.serving.to_string(), cores.merge.to_string(), cores.writer.to_string()))
    }

    #[test]
    fn merges_get_their_own_cores_when_there_are_two() {
        for (serving, merge, allowed, quota, expected) in [
            ("", "", "5", 1, ("5", "5", "5")),
            ("", "", "0-1", 2, ("0", "1", "1")),
            ("", "", "4-11", 8, ("4,5,6,7,8", "10,11", "9")),
            ("", "", "0-63", 2, ("0", "63", "62")),
            ("1", "", "0-1", 2, ("1", "0", "0")),
            ("", "0", "0-2", 3, ("1,2", "0", "0")),
            ("0-1", "", "0-1", 2, ("0,1", "1", "0")),
        ] {
            let (serving, merge, writer) = lists(serving, merge, allowed, quota).unwrap();
            assert_eq!((&*serving, &*merge, &*writer), expected, "{allowed}");
        }
        assert!(lists("2", "", "0-1", 2).unwrap_err().to_string().contains("may only use 0,1"));
    }
}
