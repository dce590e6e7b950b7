//! What the file system says of a name.

use rustix::fs::FileType;

use crate::entry::{Kind, Owner, Timestamp};

/// Device and inode number.
pub(super) type Inode = (u64, u64);

/// What lies under a name.
#[derive(Clone, Copy, Debug)]
pub(super) struct Status {
    /// `None` for a device, FIFO or socket.
    pub(super) kind: Option<Kind>,
    pub(super) mode: u32,
    pub(super) owner: Owner,
    pub(super) mtime: Timestamp,
    pub(super) size: u64,
    pub(super) inode: Inode,
    pub(super) links: u64,
}

impl From<rustix::fs::Stat> for Status {
    #[allow(clippy::unnecessary_cast, reason = "the widths differ between systems")]
    fn from(stat: rustix::fs::Stat) -> Self {
        let kind = match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => Some(Kind::File),
            FileType::Directory => Some(Kind::Directory),
            FileType::Symlink => Some(Kind::Symlink),
            _ => None,
        };
        Self {
            kind,
            mode: stat.st_mode as u32 & 0o7777,
            owner: Owner { uid: stat.st_uid, gid: stat.st_gid },
            mtime: Timestamp { seconds: stat.st_mtime as i64, nanos: stat.st_mtime_nsec as u32 },
            size: stat.st_size as u64,
            inode: (stat.st_dev as u64, stat.st_ino as u64),
            links: stat.st_nlink as u64,
        }
    }
}
