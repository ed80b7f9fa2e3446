//! The input as UTF-8 text that can be read several times.
//!
//! Column types and repeated ids are properties of the whole file, so it is read more than once rather than held
//! in memory. A pipe is copied to a temporary file for that.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8};
use flate2::read::MultiGzDecoder;
use indicatif::ProgressBar;
use tiergrid_encoding::{Decoded, Detected};

const BUFFER_BYTES: usize = 64 << 10;
/// How much of the file's start decides its format.
pub const SAMPLE_BYTES: usize = 1 << 20;

/// Binary formats that users may pass by mistake: their magic bytes, and what to tell the user.
const NOT_TEXT: [(&[u8], &str); 7] = [
    (b"\xFD7zXZ\0", "is compressed with xz: pipe it in, as in `xz -dc FILE | tiergrid import SPACE TYPE -`"),
    (
        b"\x28\xB5\x2F\xFD",
        "is compressed with zstd: pipe it in, as in `zstd -dc FILE | tiergrid import SPACE TYPE -`",
    ),
    (
        b"BZh91AY",
        "is compressed with bzip2: pipe it in, as in `bzip2 -dc FILE | tiergrid import SPACE TYPE -`",
    ),
    (b"PK\x03\x04", "is a workbook or a zip archive: save the sheet as CSV, or unpack it"),
    (b"\xD0\xCF\x11\xE0", "is an Excel workbook: save the sheet as CSV"),
    (b"PAR1\x15", "is a Parquet file: convert it to CSV or JSON Lines"),
    (b"\xFF\xFE\0\0", "is UTF-32: save it as UTF-8"),
];

pub type Text = BufReader<Box<dyn Read + Send>>;

pub struct Source {
    file: File,
    gzip: bool,
    encoding: &'static Encoding,
    ambiguity: Option<String>,
    bom_bytes: usize,
    pub progress: ProgressBar,
}

impl Source {
    /// Opens a file, or standard input for `-`.
    pub fn open(
        path: &Path,
        stated: Option<&'static Encoding>,
        new_progress: fn(u64) -> ProgressBar,
    ) -> Result<Self> {
        let file = if path == Path::new("-") {
            spooled(io::stdin().lock())?
        } else {
            let file = File::open(path).context("cannot open it")?;
            match file.metadata()?.file_type() {
                kind if kind.is_dir() => bail!("it is a directory: name a file in it"),
                kind if kind.is_file() => file,
                _ => spooled(file)?,
            }
        };
        let progress = new_progress(file.metadata()?.len());
        let mut source = Self { file, gzip: false, encoding: UTF_8, ambiguity: None, bom_bytes: 0, progress };
        source.gzip = start_of(source.bytes()?, 2)? == b"\x1F\x8B";
        let start = start_of(source.bytes()?, 4096)?;
        if let Some((_, remedy)) = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!("it {remedy}");
        }
        let marked = Encoding::for_bom(&start);
        source.bom_bytes = marked.map_or(0, |(_, length)| length);
        source.progress.set_message("reading");
        let known = marked
            .map(|(encoding, _)| encoding)
            .or(stated)
            .or_else(|| tiergrid_encoding::unmarked_utf16(&start));
        Detected { encoding: source.encoding, ambiguity: source.ambiguity } = match known {
            Some(encoding) if encoding != UTF_8 => Detected { encoding, ambiguity: None },
            _ => tiergrid_encoding::detect(BufReader::new(source.bytes()?), known.is_some())?,
        };
        Ok(source)
    }

    /// What was detected, such as `gzip, UTF-8`.
    pub fn describe(&self) -> String {
        let ambiguity =
            self.ambiguity.as_ref().map(|ambiguity| format!(" ({ambiguity})")).unwrap_or_default();
        format!("{}{}{ambiguity}", if self.gzip { "gzip, " } else { "" }, self.encoding.name())
    }

    /// The text from its start. Only one reader may be in use at a time.
    pub fn text(&self) -> Result<Text> {
        let bytes = self.bytes()?;
        let text: Box<dyn Read + Send> = if self.encoding == UTF_8 {
            bytes
        } else {
            Box::new(Decoded::new(BufReader::new(bytes), self.encoding))
        };
        Ok(BufReader::with_capacity(BUFFER_BYTES, text))
    }

    /// The start of the text, which ends with a whole line if it has one.
    pub fn sample(&self) -> Result<String> {
        let mut sample = start_of(self.text()?, SAMPLE_BYTES)?;
        if sample.len() == SAMPLE_BYTES
            && let Some(end) = memchr::memrchr2(b'\n', b'\r', &sample)
        {
            sample.truncate(end);
        }
        Ok(String::from_utf8_lossy(&sample).into_owned())
    }

    fn bytes(&self) -> io::Result<Box<dyn Read + Send>> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        self.progress.reset();
        let file = self.progress.wrap_read(file);
        let mut bytes: Box<dyn Read + Send> =
            if self.gzip { Box::new(Gunzipped(MultiGzDecoder::new(file))) } else { Box::new(file) };
        bytes.read_exact(&mut [0; 3][..self.bom_bytes])?;
        Ok(bytes)
    }
}

struct Gunzipped<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gunzipped<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            io::Error::other(format!(
                "the gzip data is damaged or cut short ({error}): fetch or pack it again"
            ))
        })
    }
}

fn start_of(reader: impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    reader.take(length as u64).read_to_end(&mut start)?;
    Ok(start)
}

fn spooled(mut pipe: impl Read) -> Result<File> {
    let mut copy = || {
        let mut file = tempfile::tempfile()?;
        io::copy(&mut pipe, &mut file).map(|_| file)
    };
    copy().context("cannot copy it to a temporary file (TMPDIR says where)")
}

/// Splits text into lines that end in LF, CRLF or CR, and counts them.
pub struct Lines<R> {
    reader: R,
    after_cr: bool,
    /// The number of the line that was read last, from 1.
    pub number: u64,
}

impl<R: BufRead> Lines<R> {
    /// No row or document is longer, so a file without line ends cannot fill memory.
    const BYTES_MAX: usize = 2 * tiergrid_api::limits::DOCUMENT_BYTES_MAX;

    pub fn new(reader: R) -> Self {
        Self { reader, after_cr: false, number: 0 }
    }

    /// Replaces `line` with the next one, without its end. Returns whether there was one.
    pub fn next(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        line.clear();
        loop {
            let available = self.reader.fill_buf()?;
            if std::mem::take(&mut self.after_cr) && available.first() == Some(&b'\n') {
                self.reader.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', available);
            line.extend_from_slice(&available[..end.unwrap_or(available.len())]);
            if line.len() > Self::BYTES_MAX {
                bail!(
                    "line {} is longer than any document may be: is this a CSV or JSON file?",
                    self.number + 1
                );
            }
            self.after_cr = end.is_some_and(|end| available[end] == b'\r');
            let used = end.map_or(available.len(), |end| end + 1);
            self.reader.consume(used);
            if end.is_some() || used == 0 {
                let found = used > 0 || !line.is_empty();
                self.number += u64::from(found);
                return Ok(found);
            }
        }
    }
}
