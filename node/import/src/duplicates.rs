//! Finds duplicate keys in a file of any size, in a fixed amount of memory.
//!
//! Each key's 128-bit hash is sorted on disk with its row's number, so equal neighbours are duplicates. These are
//! sorted again by row, so that a later reading of the file meets them in order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tiergrid_api::EntryKey;
use xxhash_rust::xxh3::{xxh3_64, xxh3_128_with_seed};

/// `[hash high, hash low, row, line]` for a key, or `[row, first line, 0, 0]` for a duplicate.
type Record = [u64; 4];
const RECORD_BYTES: usize = size_of::<Record>();
/// The records in one sorted run: 2 MiB of them.
const RUN_RECORDS: usize = 64 << 10;
/// The memory that the buffers of all runs share during the merge.
const MERGE_BYTES: usize = 1 << 20;

/// An external merge sort. Full runs go to a temporary file; a small input never creates one.
#[derive(Default)]
struct ExternalSorter {
    pending: Vec<Record>,
    file: Option<Arc<File>>,
    runs: usize,
}

impl ExternalSorter {
    fn push(&mut self, record: Record) -> io::Result<()> {
        self.pending.push(record);
        if self.pending.len() == RUN_RECORDS {
            self.pending.sort_unstable();
            let file = match &self.file {
                Some(file) => file,
                None => self.file.insert(Arc::new(tempfile::tempfile()?)),
            };
            let mut out = BufWriter::new(&**file);
            for word in self.pending.drain(..).flatten() {
                out.write_all(&word.to_le_bytes())?;
            }
            out.flush()?;
            self.runs += 1;
        }
        Ok(())
    }

    fn sorted(mut self) -> io::Result<MergedRuns> {
        self.pending.sort_unstable();
        let mut runs: Vec<Run> = vec![Box::new(self.pending.into_iter().map(Ok))];
        for run in 0..self.runs {
            let file = self.file.clone().expect("runs are in the file");
            let part = FilePart { file, offset: (run * RUN_RECORDS * RECORD_BYTES) as u64 };
            let mut reader = BufReader::with_capacity(MERGE_BYTES / self.runs, part);
            runs.push(Box::new((0..RUN_RECORDS).map(move |_| {
                let mut bytes = [[0; 8]; 4];
                reader.read_exact(bytes.as_flattened_mut()).map(|()| bytes.map(u64::from_le_bytes))
            })));
        }
        let mut sorted = MergedRuns { runs, heads: BinaryHeap::new() };
        (0..sorted.runs.len()).try_for_each(|run| sorted.advance(run))?;
        Ok(sorted)
    }
}

struct FilePart {
    file: Arc<File>,
    offset: u64,
}

impl Read for FilePart {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|read| self.offset += *read as u64)
    }
}

type Run = Box<dyn Iterator<Item = io::Result<Record>> + Send>;

#[derive(Default)]
struct MergedRuns {
    runs: Vec<Run>,
    heads: BinaryHeap<Reverse<(Record, usize)>>,
}

impl MergedRuns {
    fn advance(&mut self, run: usize) -> io::Result<()> {
        self.heads.extend(self.runs[run].next().transpose()?.map(|record| Reverse((record, run))));
        Ok(())
    }

    fn peek(&self) -> Option<&Record> {
        self.heads.peek().map(|Reverse((record, _))| record)
    }

    fn pop(&mut self) -> io::Result<Option<Record>> {
        let Some(Reverse((record, run))) = self.heads.pop() else { return Ok(None) };
        self.advance(run).map(|()| Some(record))
    }
}

/// Collects every row's key.
#[derive(Default)]
pub struct KeyCollector(ExternalSorter);

impl KeyCollector {
    /// `row` counts rows, since one line may hold several.
    pub fn add(&mut self, key: &EntryKey, row: u64, line: u64) -> io::Result<()> {
        let seed = key.routing.as_ref().map_or(0, |routing| xxh3_64(routing.as_str().as_bytes()));
        let hash = xxh3_128_with_seed(key.id.as_str().as_bytes(), seed);
        self.0.push([(hash >> 64) as u64, hash as u64, row, line])
    }

    pub fn duplicates(self) -> io::Result<Duplicates> {
        let mut keys = self.0.sorted()?;
        let mut duplicates = ExternalSorter::default();
        while let Some([high, low, _, first_line]) = keys.pop()? {
            while let Some(&[_, _, row, _]) = keys.peek().filter(|next| next[..2] == [high, low]) {
                duplicates.push([row, first_line, 0, 0])?;
                keys.pop()?;
            }
        }
        duplicates.sorted().map(Duplicates)
    }
}

/// The rows whose key already occurred in an earlier row.
#[derive(Default)]
pub struct Duplicates(MergedRuns);

impl Duplicates {
    pub fn is_empty(&self) -> bool {
        self.0.peek().is_none()
    }

    /// The line where `row`'s key first appears, if `row` repeats it. Ask for each row in order.
    pub fn first_line(&mut self, row: u64) -> io::Result<Option<u64>> {
        if self.0.peek().is_none_or(|next| next[0] != row) {
            return Ok(None);
        }
        Ok(self.0.pop()?.map(|record| record[1]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn duplicates_are_found_across_runs_on_disk() {
        let rows = 2 * RUN_RECORDS as u64 + 10;
        let planted = [(70_000, 3), (rows - 2, 69_000), (rows - 1, 3)];
        let mut keys = KeyCollector::default();
        for row in 0..rows {
            let id = planted.iter().find(|(at, _)| *at == row).map_or(row, |(_, id)| *id);
            keys.add(&EntryKey { id: id.to_string().parse().unwrap(), routing: None }, row, row).unwrap();
        }
        let mut duplicates = keys.duplicates().unwrap();
        let found: Vec<_> =
            (0..rows).filter_map(|row| Some((row, duplicates.first_line(row).unwrap()?))).collect();
        assert_eq!(found, planted);
    }
}
