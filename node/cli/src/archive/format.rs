//! The files of an archive: one of gzipped JSON Lines for each partition, and the manifest `backup.json`.
//!
//! The manifest is written last and has the other files' checksums. So an unfinished archive has no manifest, and
//! damage to any file is noticed.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tiergrid_api::limits::BODY_BYTES_MAX;
use tiergrid_api::{PartitionId, SavedEntry, SpaceName, TypeView, Version};
use tiergrid_cluster::files::{self, at};
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use crate::exit::Exit;

pub const MANIFEST: &str = "backup.json";

/// An XXH3-128 hash in hexadecimal, as `xxhsum -H2` prints it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Checksum(String);

impl From<u128> for Checksum {
    fn from(hash: u128) -> Self {
        Self(format!("{hash:032x}"))
    }
}

/// The space, types and partition files of an archive.
#[derive(Debug, Serialize, Deserialize)]
pub struct Manifest {
    pub space: SpaceName,
    /// When the backup began.
    pub unix_seconds: u64,
    pub settings: Map<String, Value>,
    pub types: Vec<TypeView>,
    pub partitions: Vec<PartitionFile>,
}

/// One partition's file.
#[derive(Debug, Serialize, Deserialize)]
pub struct PartitionFile {
    pub id: PartitionId,
    pub entries: u64,
    /// The partition's highest version.
    pub version: Version,
    pub bytes: u64,
    checksum: Checksum,
}

/// `backup.json`. The checksum is of the compact JSON of `backup`, with its fields in the order of their names.
#[derive(Serialize, Deserialize)]
struct ManifestFile {
    checksum: Checksum,
    backup: Value,
}

fn manifest_checksum(backup: &Value) -> Checksum {
    let mut sorted = backup.clone();
    sorted.sort_all_objects();
    xxh3_128(sorted.to_string().as_bytes()).into()
}

fn damaged(path: &Path, cause: &str) -> anyhow::Error {
    Exit::BadInput.because(format!("{} {cause}: copy the backup again, or use another", path.display()))
}

fn partition_path(dir: &Path, partition: PartitionId) -> PathBuf {
    dir.join(format!("partition-{partition}.jsonl.gz"))
}

fn checksum_of(path: &Path) -> io::Result<Checksum> {
    let mut file = BufReader::with_capacity(1 << 20, File::open(path)?);
    let mut hash = Xxh3::new();
    while let bytes @ [_, ..] = file.fill_buf()? {
        let length = bytes.len();
        hash.update(bytes);
        file.consume(length);
    }
    Ok(hash.digest128().into())
}

impl Manifest {
    pub fn entries(&self) -> u64 {
        self.partitions.iter().map(|part| part.entries).sum()
    }

    pub fn save(&self, dir: &Path) -> Result<()> {
        let backup = serde_json::to_value(self)?;
        Ok(files::save(&dir.join(MANIFEST), &ManifestFile { checksum: manifest_checksum(&backup), backup })?)
    }

    /// Reads the manifest, and checks it and every file against its checksum.
    pub fn load_checked(dir: &Path) -> Result<Self> {
        let path = dir.join(MANIFEST);
        let file =
            files::load::<ManifestFile>(&path).map_err(|error| Exit::BadInput.because(error.to_string()))?;
        let ManifestFile { checksum, backup } = file.ok_or_else(|| {
            let cause = "is missing, so this is no backup, or an unfinished one: name a directory that `tiergrid backup` made";
            Exit::BadInput.because(format!("{} {cause}", path.display()))
        })?;
        if checksum != manifest_checksum(&backup) {
            return Err(damaged(&path, "fails its checksum"));
        }
        let manifest: Self = serde_json::from_value(backup).with_context(|| path.display().to_string())?;
        for part in &manifest.partitions {
            let file = partition_path(dir, part.id);
            if checksum_of(&file).map_err(|error| damaged(&file, &format!("cannot be read ({error})")))?
                != part.checksum
            {
                return Err(damaged(&file, "fails its checksum"));
            }
        }
        Ok(manifest)
    }
}

/// Hashes what passes through it.
struct HashingWriter(File, Box<Xxh3>);

impl Write for HashingWriter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|written| self.1.update(&bytes[..*written]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub struct PartitionWriter {
    id: PartitionId,
    path: PathBuf,
    out: BufWriter<GzEncoder<HashingWriter>>,
    entries: u64,
}

impl PartitionWriter {
    /// Creates the partition's file, replacing any from an earlier attempt.
    pub fn create(dir: &Path, id: PartitionId) -> io::Result<Self> {
        let path = partition_path(dir, id);
        let file = HashingWriter(File::create(&path).map_err(at(&path))?, Box::default());
        Ok(Self {
            id,
            path,
            out: BufWriter::with_capacity(256 << 10, GzEncoder::new(file, Compression::fast())),
            entries: 0,
        })
    }

    pub fn entries(&self) -> u64 {
        self.entries
    }

    pub fn add(&mut self, entry: &SavedEntry) -> io::Result<()> {
        self.entries += 1;
        let written = serde_json::to_writer(&mut self.out, entry).map_err(io::Error::from);
        written.and_then(|()| self.out.write_all(b"\n")).map_err(at(&self.path))
    }

    /// Returns once the file is on the disk.
    pub fn finish(self, version: Version) -> io::Result<PartitionFile> {
        let Self { id, path, out, entries } = self;
        let finish = || {
            let HashingWriter(file, hash) =
                out.into_inner().map_err(io::IntoInnerError::into_error)?.finish()?;
            file.sync_all()?;
            Ok(PartitionFile {
                id,
                entries,
                version,
                bytes: file.metadata()?.len(),
                checksum: hash.digest128().into(),
            })
        };
        finish().map_err(at(&path))
    }
}

impl PartitionFile {
    /// The entries, each with the size of its line. A file that ends early ends with an error.
    pub fn read(&self, dir: &Path) -> Result<impl Iterator<Item = Result<(SavedEntry, usize)>> + use<>> {
        let path = partition_path(dir, self.id);
        let mut lines =
            BufReader::with_capacity(256 << 10, GzDecoder::new(File::open(&path).map_err(at(&path))?));
        let mut line = Vec::new();
        Ok((1..=self.entries).map(move |number| {
            line.clear();
            let read = lines.by_ref().take(BODY_BYTES_MAX as u64).read_until(b'\n', &mut line);
            let entry = read.and_then(|size| Ok((serde_json::from_slice(&line)?, size)));
            entry.map_err(|error| damaged(&path, &format!("cannot be read at line {number} ({error})")))
        }))
    }
}
