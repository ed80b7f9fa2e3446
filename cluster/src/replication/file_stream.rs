//! A directory of files as a snapshot stream. Both ends remove their directory when dropped.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tiergrid_api::codec;
use tracing::warn;

use super::SnapshotSource;
use crate::files::{self, at};

const CHUNK_BYTES: u64 = 1 << 20;

/// Precedes the bytes of each chunk. Chunks with the same name follow each other and make up one file.
#[derive(Serialize, Deserialize)]
struct ChunkHeader<'a> {
    file: &'a str,
}

/// A directory that is removed when this is dropped.
struct Scratch(PathBuf);

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(error) = files::remove(&self.0) {
            warn!(%error, "a checkpoint could not be removed");
        }
    }
}

/// Streams the files of a directory that nothing changes.
pub struct FileSource {
    dir: Scratch,
    applied_state: Vec<u8>,
    waiting: Vec<String>,
    current: Option<(String, File)>,
}

impl FileSource {
    /// Calls `fill`, which must create `dir` and return the applied state of its contents.
    pub fn new(dir: PathBuf, fill: impl FnOnce(&Path) -> io::Result<Vec<u8>>) -> io::Result<Self> {
        let dir = Scratch(dir);
        let applied_state = fill(&dir.0)?;
        let names = fs::read_dir(&dir.0)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()));
        let mut waiting: Vec<String> = names.collect::<io::Result<_>>()?;
        waiting.sort_unstable();
        Ok(Self { dir, applied_state, waiting, current: None })
    }
}

impl SnapshotSource for FileSource {
    fn applied_state(&self) -> &[u8] {
        &self.applied_state
    }

    fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let (name, file) = match self.current.take() {
            Some(current) => current,
            None => {
                let Some(name) = self.waiting.pop() else { return Ok(None) };
                let path = self.dir.0.join(&name);
                (name, File::open(&path).map_err(at(&path))?)
            }
        };
        let mut chunk = codec::encode(&ChunkHeader { file: &name });
        chunk.reserve(CHUNK_BYTES as usize);
        if (&file).take(CHUNK_BYTES).read_to_end(&mut chunk)? as u64 == CHUNK_BYTES {
            self.current = Some((name, file));
        }
        Ok(Some(chunk.into()))
    }
}

/// Writes what a [`FileSource`] streams into a new directory.
pub struct FileReceiver {
    dir: Scratch,
    current: Option<(String, File)>,
}

impl FileReceiver {
    /// Creates `dir`.
    pub fn new(dir: PathBuf) -> io::Result<Self> {
        fs::create_dir(&dir).map_err(at(&dir))?;
        Ok(Self { dir: Scratch(dir), current: None })
    }

    /// Takes the next chunk.
    pub fn write_chunk(&mut self, chunk: &[u8]) -> io::Result<()> {
        let (ChunkHeader { file: name }, used) = codec::decode_prefix(chunk)?;
        if Path::new(name).file_name().is_none_or(|plain| plain != name) {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                format!("{name:?} is not a plain file name"),
            ));
        }
        let (_, file) = match &mut self.current {
            Some(current) if current.0 == name => current,
            current => {
                current.take().map_or(Ok(()), |(_, finished)| finished.sync_all())?;
                let path = self.dir.0.join(name);
                current.insert((name.to_owned(), File::create_new(&path).map_err(at(&path))?))
            }
        };
        file.write_all(&chunk[used..])
    }

    /// Makes the files durable and gives their directory, which the caller may move away.
    pub fn finish(&mut self) -> io::Result<&Path> {
        self.current.take().map_or(Ok(()), |(_, file)| file.sync_all())?;
        files::sync_dir(&self.dir.0)?;
        Ok(&self.dir.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_of_any_size_arrive_whole() {
        let root = tempfile::tempdir().unwrap();
        let sizes = [0, 1, CHUNK_BYTES, CHUNK_BYTES + 1];
        let contents = |size: u64| (0..size).map(|n| (n % 251) as u8).collect::<Vec<_>>();
        let fill = |dir: &Path| {
            fs::create_dir(dir)?;
            sizes.iter().try_for_each(|size| fs::write(dir.join(size.to_string()), contents(*size)))?;
            Ok(vec![1])
        };
        let mut source = FileSource::new(root.path().join("out"), fill).unwrap();
        let mut receiver = FileReceiver::new(root.path().join("in")).unwrap();
        while let Some(chunk) = source.next_chunk().unwrap() {
            receiver.write_chunk(&chunk).unwrap();
        }
        let dir = receiver.finish().unwrap();
        for size in sizes {
            assert_eq!(fs::read(dir.join(size.to_string())).unwrap(), contents(size));
        }
        drop((source, receiver));
        assert_eq!(fs::read_dir(root.path()).unwrap().count(), 0);
    }

    #[test]
    fn a_name_cannot_leave_the_directory() {
        let root = tempfile::tempdir().unwrap();
        let mut receiver = FileReceiver::new(root.path().join("in")).unwrap();
        for file in ["../x", "/x", "a/b", "..", ""] {
            assert!(receiver.write_chunk(&codec::encode(&ChunkHeader { file })).is_err(), "{file}");
        }
    }
}
