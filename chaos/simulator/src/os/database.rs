//! What stands in for a RocksDB: an ordered map in memory, and its changes in files with checksums.
//!
//! The files are real, so the node's own code copies, moves and deletes them. Their concatenation, in the order of
//! their names, is a row of frames. As in RocksDB, a torn last frame is dropped and any other damage is an error, which
//! is noticed only when the files are read. After a failed write, none succeeds until the database is opened again.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::ops::Bound::{Excluded, Included};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::codec;
use tiergrid_cluster::files;
use xxhash_rust::xxh3::xxh3_64;

use super::files::{Access, admit};
use super::random;

const EXTENSION: &str = "rows";
/// A copy is cut into files of this size, so that a checkpoint has many chunks.
const FILE_BYTES: usize = 4 << 10;
/// The payload's length, a checksum of that, and one of the payload.
const HEADER_BYTES: usize = 24;

pub(super) type Rows = BTreeMap<Bytes, Bytes>;

#[derive(Serialize, Deserialize)]
pub(super) enum Edit {
    Put(Bytes, Bytes),
    Delete(Bytes),
    Clear(Range<Bytes>),
}

pub(super) struct Database {
    pub rows: Arc<Rows>,
    /// How many edits the files have.
    pub written: u64,
    /// The last file. `None` once a write has failed.
    file: Option<File>,
}

pub fn is_database_file(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == EXTENSION)
}

fn file_name(dir: &Path, number: usize) -> PathBuf {
    dir.join(format!("{number:06}.{EXTENSION}"))
}

fn frame(edits: &[Edit]) -> Vec<u8> {
    let payload = codec::encode(&edits);
    let length = (payload.len() as u64).to_le_bytes();
    [&length[..], &xxh3_64(&length).to_le_bytes(), &xxh3_64(&payload).to_le_bytes(), &payload].concat()
}

/// The rows of a range, which may be reversed.
pub(super) fn range<'a>(
    rows: &'a Rows,
    keys: Range<&[u8]>,
) -> impl DoubleEndedIterator<Item = (&'a Bytes, &'a Bytes)> + use<'a> {
    rows.range::<[u8], _>((Included(keys.start), Excluded(keys.end.max(keys.start))))
}

/// What a directory's files hold.
pub(super) struct Contents {
    pub rows: Rows,
    /// The edits that made them.
    pub edits: Vec<Edit>,
    last_file: PathBuf,
    torn_bytes: u64,
}

impl Contents {
    pub fn read(dir: &Path) -> io::Result<Self> {
        let mut paths = files::list(dir)?;
        paths.retain(|path| is_database_file(path));
        let bytes = paths.iter().map(fs::read).collect::<io::Result<Vec<_>>>()?.concat();
        let last_file = paths.pop().ok_or_else(|| files::at(dir)(ErrorKind::NotFound.into()))?;
        let verify = |bytes: &[u8], checksum: &[u8]| match xxh3_64(bytes).to_le_bytes() == checksum {
            true => Ok(()),
            false => Err(files::at(dir)(io::Error::new(ErrorKind::InvalidData, "a checksum is wrong"))),
        };
        let mut edits = Vec::new();
        let mut rest = &bytes[..];
        while let Some((header, body)) = rest.split_first_chunk::<HEADER_BYTES>() {
            verify(&header[..8], &header[8..16])?;
            let length = u64::from_le_bytes(*header.first_chunk().expect("the header is longer"));
            let Some((payload, later)) = body.split_at_checked(length as usize) else { break };
            verify(payload, &header[16..])?;
            edits.extend(codec::decode::<Vec<Edit>>(payload)?);
            rest = later;
        }
        let mut rows = Rows::new();
        apply(&mut rows, &edits);
        Ok(Self { rows, edits, last_file, torn_bytes: rest.len() as u64 })
    }
}

pub(super) fn apply(rows: &mut Rows, edits: &[Edit]) {
    for edit in edits {
        match edit {
            Edit::Put(key, value) => drop(rows.insert(key.clone(), value.clone())),
            Edit::Delete(key) => drop(rows.remove(key)),
            Edit::Clear(keys) if keys.is_empty() => {}
            Edit::Clear(keys) => rows.extract_if(keys.clone(), |_, _| true).for_each(drop),
        }
    }
}

impl Database {
    /// Also returns the edits that it found, which are then all durable.
    pub fn open(dir: &Path, create: bool) -> io::Result<(Self, Vec<Edit>)> {
        if create && !file_name(dir, 0).exists() {
            files::create_dirs(dir)?;
            File::create(file_name(dir, 0))?;
        }
        let Contents { rows, edits, last_file, torn_bytes } = Contents::read(dir)?;
        let file = File::options().append(true).open(last_file)?;
        file.set_len(file.metadata()?.len().saturating_sub(torn_bytes))?;
        file.sync_all()?;
        Ok((Self { rows: Arc::new(rows), written: edits.len() as u64, file: Some(file) }, edits))
    }

    /// Changes the rows, and not the files.
    pub fn apply(&mut self, edits: &[Edit]) -> io::Result<()> {
        self.file.as_ref().ok_or_else(failed)?;
        apply(Arc::make_mut(&mut self.rows), edits);
        Ok(())
    }

    /// Changes the files, and not the rows. A write that fails may leave any part of itself there.
    pub fn append(&mut self, edits: &[Edit], sync: bool) -> io::Result<()> {
        let mut file = self.file.take().ok_or_else(failed)?;
        if !edits.is_empty() {
            let frame = frame(edits);
            let admitted = admit(Access::Grow);
            file.write_all(
                &frame[..if admitted.is_ok() { frame.len() } else { random::up_to(frame.len()) }],
            )?;
            admitted?;
        }
        if sync {
            file.sync_all()?;
        }
        self.written += edits.len() as u64;
        self.file = Some(file);
        Ok(())
    }
}

fn failed() -> io::Error {
    io::Error::other("an earlier write has failed")
}

/// Writes a database with these rows to a new directory.
pub(super) fn write_copy(rows: Rows, dir: &Path) -> io::Result<()> {
    fs::create_dir(dir)?;
    let edits = Vec::from_iter(rows.into_iter().map(|(key, value)| Edit::Put(key, value)));
    for (number, bytes) in frame(&edits).chunks(FILE_BYTES).enumerate() {
        let mut file = File::create(file_name(dir, number))?;
        file.write_all(bytes)?;
        file.sync_all()?;
    }
    Ok(())
}
