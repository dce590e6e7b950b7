//! Reads a file on disk, and notices if it changes meanwhile.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use rustix::fs::FileType;

use super::{Directory, mtime, number};
use crate::entry::{Name, Timestamp};
use crate::error::{Error, Result};
use crate::source::seek_target;

pub(super) struct FileContent<'a> {
    directory: &'a Directory,
    name: Name,
    file: File,
    size: u64,
    mtime: Timestamp,
    position: u64,
}

impl<'a> FileContent<'a> {
    pub(super) fn new(directory: &'a Directory, name: &Name, file: File) -> Result<Self> {
        let mut content =
            Self { directory, name: name.clone(), file, size: 0, mtime: Timestamp::default(), position: 0 };
        (content.size, content.mtime) = content.state()?;
        Ok(content)
    }

    fn changed(&self) -> Error {
        Error::skipped(&self.name, "it changed while it was read").with_path(&self.directory.path)
    }

    fn state(&self) -> Result<(u64, Timestamp)> {
        let stat =
            rustix::fs::fstat(&self.file).map_err(|cause| self.directory.failure(&self.name, "cannot read", cause))?;
        if FileType::from_raw_mode(stat.st_mode) != FileType::RegularFile {
            return Err(self.changed());
        }
        Ok((number(stat.st_size), mtime(&stat)))
    }
}

impl Read for FileContent<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let wanted = self.size.saturating_sub(self.position).min(out.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        let len = self.file.read_at(&mut out[..wanted], self.position);
        let len = len.map_err(|cause| self.directory.failure(&self.name, "cannot read", cause))?;
        let is_last = self.position + len as u64 == self.size;
        if len == 0 || (is_last && self.state()? != (self.size, self.mtime)) {
            return Err(self.changed().into());
        }
        self.position += len as u64;
        Ok(len)
    }
}

impl Seek for FileContent<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = seek_target(self.position, self.size, to)?;
        Ok(self.position)
    }
}
