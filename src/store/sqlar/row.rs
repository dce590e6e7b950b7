//! What a row of the table `sqlar` stands for, in both directions.

use rusqlite::Connection;
use rusqlite::types::ValueRef;

use super::database::Explain;
use crate::entry::{Entry, Kind, Name, Timestamp};
use crate::error::{Error, Result};
use crate::store::catalog::{Checked, Refusal};

pub(super) const SCHEMA: &str = "CREATE TABLE sqlar(name TEXT PRIMARY KEY, mode INT, mtime INT, sz INT, data BLOB)";

/// The type bits of `mode`, which are those of Unix on every system.
const TYPE_MASK: i64 = 0o170_000;
const TYPE_FILE: i64 = 0o100_000;
const TYPE_DIRECTORY: i64 = 0o040_000;
const TYPE_SYMLINK: i64 = 0o120_000;

/// The `sz` of a symlink.
pub(super) const SYMLINK_SIZE: i64 = -1;

/// The most bytes that deflate can make of one.
const MAX_RATIO: u64 = 1032;

/// Any column can hold a gigabyte, so each is looked at before it is loaded.
macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT _rowid_, iif(octet_length(name) <= 65536, CAST(name AS BLOB), NULL), typeof(name) = 'text',
                iif(octet_length(mode) <= 32, CAST(mode AS INT), NULL),
                iif(octet_length(mtime) <= 32, CAST(mtime AS INT), NULL),
                iif(octet_length(sz) <= 32, CAST(sz AS INT), NULL),
                octet_length(data), typeof(data) IN ('blob', 'text')
            FROM main.sqlar ",
            $rest
        )
    };
}

pub(super) fn mode_of(entry: &Entry) -> i64 {
    let type_bits = match entry.kind {
        Kind::File | Kind::HardLink => TYPE_FILE,
        Kind::Directory => TYPE_DIRECTORY,
        Kind::Symlink => TYPE_SYMLINK,
    };
    type_bits | i64::from(entry.mode)
}

pub(super) struct Row {
    pub(super) id: i64,
    pub(super) name: Result<Name>,
    /// Whether the name is spelled `a/b` or `./a/b`, so that [`find`](Self::find) finds it.
    pub(super) is_usual: bool,
    /// Whether it is spelled `a/b`.
    pub(super) is_plain: bool,
    mode: Option<i64>,
    mtime: i64,
    size: Option<i64>,
    data_len: Option<u64>,
    has_bytes: bool,
}

impl Row {
    fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        let (id, is_text): (i64, bool) = (row.get(0)?, row.get(2)?);
        let (name, spelling) = match row.get_ref(1)? {
            ValueRef::Blob(spelling) => (Name::new(spelling), spelling),
            _ => (Err(Error::invalid(format!("row {id} has no name, or one that is too long"))), &[][..]),
        };
        let prefix = name.as_ref().ok().filter(|_| is_text).and_then(|name| spelling.strip_suffix(name.as_bytes()));
        let (is_usual, is_plain) = (matches!(prefix, Some(b"" | b"./")), matches!(prefix, Some(b"")));
        let (mode, mtime, size) = (row.get(3)?, row.get::<_, Option<i64>>(4)?.unwrap_or(0), row.get(5)?);
        Ok(Self { id, name, is_usual, is_plain, mode, mtime, size, data_len: row.get(6)?, has_bytes: row.get(7)? })
    }

    fn first(connection: &Connection, sql: &str, key: impl rusqlite::ToSql) -> Result<Option<Self>> {
        let mut query = connection.prepare_cached(sql).explain()?;
        query.query_map([key], Self::read).and_then(|mut rows| rows.next().transpose()).explain()
    }

    /// The later of the rows that spell `name` in a usual way.
    pub(super) fn find(connection: &Connection, name: &Name) -> Result<Option<Self>> {
        let sql = select!("WHERE name = CAST(?1 AS TEXT) COLLATE BINARY");
        let plain = Self::first(connection, sql, name.as_bytes())?;
        let dotted = Self::first(connection, sql, [b"./", name.as_bytes()].concat())?;
        Ok(plain.into_iter().chain(dotted).max_by_key(|row| row.id))
    }

    pub(super) fn with_id(connection: &Connection, id: i64) -> Result<Option<Self>> {
        Self::first(connection, select!("WHERE _rowid_ = ?1"), id)
    }

    /// Visits all rows, the oldest first.
    pub(super) fn for_each(connection: &Connection, mut visit: impl FnMut(Self) -> Result<()>) -> Result<()> {
        let mut query = connection.prepare(select!("ORDER BY _rowid_")).explain()?;
        let mut last = None;
        query.query_map([], Self::read).explain()?.try_for_each(|row| {
            let row = row.explain()?;
            // Pages that are linked in more than once could make a small file seem endless.
            crate::error::require(last.replace(row.id) < Some(row.id), "the rows are out of order")?;
            visit(row)
        })
    }

    pub(super) fn is_named(&self, name: &Name) -> bool {
        self.name.as_ref().is_ok_and(|own| own == name)
    }

    /// The length of the content as it is stored. It is compressed unless that is also its size.
    pub(super) fn stored_len(&self) -> u64 {
        self.data_len.unwrap_or(0)
    }

    /// Scripts often leave the type out of the mode; then the other columns tell.
    fn type_bits(&self) -> i64 {
        match self.mode.unwrap_or(0) & TYPE_MASK {
            0 if self.size == Some(SYMLINK_SIZE) => TYPE_SYMLINK,
            0 if self.data_len.is_none() && self.size.unwrap_or(0) == 0 => TYPE_DIRECTORY,
            0 => TYPE_FILE,
            bits => bits,
        }
    }

    pub(super) fn is_directory(&self) -> bool {
        self.type_bits() == TYPE_DIRECTORY
    }

    pub(super) fn entry(&self, connection: &Connection, name: &Name) -> Result<Checked<Entry>> {
        let entry = match self.type_bits() {
            TYPE_DIRECTORY => Ok(Entry::directory(name.clone())),
            TYPE_FILE => self.file_size().map(|size| Entry::file(name.clone(), size)),
            TYPE_SYMLINK => {
                let sql = "SELECT iif(octet_length(data) <= 65536, CAST(data AS BLOB), x'') FROM main.sqlar WHERE _rowid_ = ?1";
                let mut query = connection.prepare_cached(sql).explain()?;
                Ok(Entry::symlink(name.clone(), query.query_row([self.id], |row| row.get::<_, Vec<u8>>(0)).explain()?))
            }
            _ => Err(Refusal::skipped("it is a device, a FIFO or a socket")),
        };
        Ok(entry.and_then(|entry| {
            let mode = self.mode.map_or(entry.mode, |mode| (mode & 0o7777) as u32);
            Refusal::check(Entry { mode, mtime: Timestamp { seconds: self.mtime, nanos: 0 }, ..entry })
        }))
    }

    fn file_size(&self) -> Checked<u64> {
        let (stored, size) = (self.stored_len(), self.size.unwrap_or(self.stored_len() as i64));
        if stored > 0 && !self.has_bytes {
            return Err(Refusal::damaged("its content is a number"));
        }
        let is_possible = |size: &u64| *size <= stored.saturating_mul(MAX_RATIO);
        u64::try_from(size).ok().filter(is_possible).ok_or_else(|| {
            Refusal::damaged(format!("its size is given as {size}, which {stored} stored bytes cannot hold"))
        })
    }
}
