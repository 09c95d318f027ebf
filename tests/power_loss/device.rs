//! Files for loop devices to stand on, served from memory through FUSE.
//!
//! A loop device passes each write on to its file, and turns each flush into an `fsync` of it. It has no FUA, so the kernel
//! follows a write that must be durable with a flush. These files thus see what a drive with a volatile cache would.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    BackgroundSession, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner,
    OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use parking_lot::Mutex;

use crate::image::{DEVICE_BYTES, DEVICES, Image, PAGE};
use crate::record::{Event, Record};

const FIRST_INODE: u64 = 2;
const FOREVER: Duration = Duration::from_secs(1 << 20);

#[derive(Default)]
pub struct Devices {
    pub images: [Image; DEVICES],
    pub record: Record,
}

impl Devices {
    pub fn apply(&mut self, event: Event) {
        if let Event::Write { device, offset, data } = &event {
            self.images[*device].write(*offset, data);
        }
        self.record.events.push(event);
    }
}

/// Shows the devices as the files `0` and `1` in a directory, until the session ends.
pub fn serve(devices: &Arc<Mutex<Devices>>, dir: &Path) -> BackgroundSession {
    fuser::spawn_mount(Files(devices.clone()), dir, &fuser::Config::default()).expect("cannot mount FUSE")
}

struct Files(Arc<Mutex<Devices>>);

fn device(inode: INodeNo) -> usize {
    (inode.0 - FIRST_INODE) as usize
}

fn attributes(inode: INodeNo) -> FileAttr {
    FileAttr {
        ino: inode,
        size: DEVICE_BYTES,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: if inode == INodeNo::ROOT { FileType::Directory } else { FileType::RegularFile },
        perm: 0o700,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        flags: 0,
        blksize: PAGE as u32,
    }
}

impl Filesystem for Files {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match name.to_str().and_then(|name| name.parse::<u64>().ok()).filter(|&device| device < DEVICES as u64) {
            Some(device) => reply.entry(&FOREVER, &attributes(INodeNo(FIRST_INODE + device)), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOREVER, &attributes(inode));
    }

    /// With a page cache in between, writes would be seen late and out of order.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        reply.data(&self.0.lock().images[device(inode)].read(offset, len as usize));
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        self.0.lock().apply(Event::Write { device: device(inode), offset, data: data.to_vec() });
        reply.written(data.len() as u32);
    }

    fn fsync(&self, _: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.0.lock().apply(Event::Flush { device: device(inode) });
        reply.ok();
    }
}
