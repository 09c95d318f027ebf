//! The file system that holds a directory, and the device beneath it, from `/proc` and `/sys`.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{major, minor};
use serde_json::{Value, json};

use super::read_line;

/// `/sys` counts a device's size in units of this many bytes, whatever its own sectors are.
const SECTOR_LEN: u64 = 512;

/// One line of `/proc/self/mountinfo`.
#[derive(Debug, PartialEq)]
pub(super) struct Volume {
    /// The device's number, as `major:minor`.
    number: String,
    mount_point: PathBuf,
    file_system: String,
    source: String,
    /// The options of the mount, and then those of the file system.
    options: Vec<String>,
}

impl Volume {
    pub(super) fn of(directory: &Path) -> Option<Self> {
        let mounts = fs::read("/proc/self/mountinfo").ok()?;
        Self::find(&String::from_utf8_lossy(&mounts), &directory.canonicalize().ok()?)
    }

    /// The mount nearest above `path`. Of several in one place, the last hides the others.
    fn find(mounts: &str, path: &Path) -> Option<Self> {
        let above = mounts.lines().filter_map(Self::parse).filter(|volume| path.starts_with(&volume.mount_point));
        above.max_by_key(|volume| volume.mount_point.components().count())
    }

    fn parse(line: &str) -> Option<Self> {
        let (mount, file_system) = line.split_once(" - ")?;
        let [_, _, number, _, mount_point, mount_options, ..] = mount.split(' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let [file_system, source, own_options] = file_system.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            return None;
        };
        let mut options: Vec<String> = mount_options.split(',').map(unescape).collect();
        options.extend(own_options.split(',').filter(|option| !matches!(*option, "rw" | "ro")).map(unescape));
        Some(Self {
            number: number.to_owned(),
            mount_point: unescape(mount_point).into(),
            file_system: file_system.to_owned(),
            source: unescape(source),
            options,
        })
    }

    /// The directory in `/sys` of the whole device, not of a partition.
    fn device_dir(&self) -> Option<PathBuf> {
        // Btrfs has a number that belongs to no device, so the source is asked first.
        let source = fs::metadata(&self.source).ok().filter(|source| source.file_type().is_block_device());
        let number = source.map(|source| format!("{}:{}", major(source.rdev()), minor(source.rdev())));
        let dir = Path::new("/sys/dev/block").join(number.as_ref().unwrap_or(&self.number));
        Some(whole_device(dir.canonicalize().ok()?))
    }

    pub(super) fn json(&self) -> Value {
        let dir = self.device_dir();
        let fact = |name: &str| read_line(&dir.as_ref()?.join(name));
        let flag = |name: &str| fact(name).map(|flag| flag == "1");
        // The scheduler in use stands in brackets among the others.
        let scheduler = fact("queue/scheduler").map(|all| all.split(['[', ']']).nth(1).unwrap_or(&all).to_owned());
        json!({
            "device": self.source,
            "model": dir.as_deref().and_then(model),
            "bytes": fact("size").and_then(|sectors| sectors.parse::<u64>().ok()?.checked_mul(SECTOR_LEN)),
            "rotational": flag("queue/rotational"),
            "write_cache": fact("queue/write_cache"),
            "fua": flag("queue/fua"),
            "scheduler": scheduler,
            "file_system": self.file_system,
            "mount_point": self.mount_point.to_string_lossy(),
            "mount_options": self.options.join(","),
        })
    }
}

fn whole_device(mut dir: PathBuf) -> PathBuf {
    if dir.join("partition").exists() {
        dir.pop();
    }
    dir
}

/// A virtual disk has only its driver's name. A RAID or a logical volume has the models of its members.
fn model(dir: &Path) -> Option<String> {
    let driver = || Some(fs::read_link(dir.join("device/driver")).ok()?.file_name()?.to_string_lossy().into_owned());
    let members = || {
        let members = fs::read_dir(dir.join("slaves")).ok()?.flatten();
        let models = members.filter_map(|member| model(&whole_device(member.path().canonicalize().ok()?)));
        Some(models.collect::<Vec<_>>().join(" + ")).filter(|models| !models.is_empty())
    };
    read_line(&dir.join("device/model")).or_else(driver).or_else(members)
}

/// The kernel writes these four characters as octal escapes.
fn unescape(field: &str) -> String {
    field.replace("\\040", " ").replace("\\011", "\t").replace("\\012", "\n").replace("\\134", "\\")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_belongs_to_the_last_of_the_nearest_mounts() {
        let mounts = "\
21 1 254:0 / / rw,relatime shared:1 - ext4 /dev/vda rw,discard
30 21 259:1 / /mnt/fast\\040disk rw - ext4 /dev/nvme0n1p1 rw
31 30 259:3 / /mnt/fast\\040disk rw,noatime shared:9 master:2 - xfs /dev/nvme1n1 rw,logbufs=8
not a mount";
        let find = |path| Volume::find(mounts, Path::new(path)).unwrap();
        let fast = find("/mnt/fast disk/state");
        assert_eq!(
            [fast.source, fast.file_system, fast.options.join(",")],
            ["/dev/nvme1n1", "xfs", "rw,noatime,logbufs=8"]
        );
        assert_eq!(find("/mnt/fast disk2").options.join(","), "rw,relatime,discard");
    }
}
