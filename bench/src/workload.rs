//! The keys and documents of a benchmark, and what makes an answer right.
//!
//! A document is `{"k":"<id>","v":"<random letters and digits>"}`.

use rand::distr::Alphanumeric;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;
use tiergrid_api::Consistency;

/// The field that holds a document's id.
pub const ID_FIELD: &str = "k";
const OPENING: &[u8] = br#"{"k":""#;
const MIDDLE: &[u8] = br#"","v":""#;
const CLOSING: &[u8] = br#""}"#;
pub const DOCUMENT_BYTES_MIN: usize = OPENING.len() + size_of::<Id>() + MIDDLE.len() + CLOSING.len();
/// YCSB's skew.
const ZIPF_EXPONENT: f64 = 0.99;
/// Far more than a storage block, so that compression finds no repeats.
const NOISE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Distribution {
    Uniform,
    #[value(alias = "zipf")]
    Zipfian,
}

/// The parameters of a load of reads and writes.
#[derive(Clone, Copy)]
pub struct Mix {
    pub read_percent: u8,
    pub distribution: Distribution,
    pub consistency: Consistency,
    /// The entries in each request.
    pub batch: usize,
    /// Each has one request in flight.
    pub connections: u16,
    /// At least 1.
    pub keys: u32,
    /// The size of each document, at least [`DOCUMENT_BYTES_MIN`].
    pub value_size: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RequestKind {
    Read,
    Write,
}

/// A key as ten digits.
#[derive(Clone, Copy)]
pub struct Id([u8; 10]);

impl Id {
    pub fn of(mut key: u32) -> Self {
        let mut digits = [0; 10];
        for digit in digits.iter_mut().rev() {
            *digit = b'0' + (key % 10) as u8;
            key /= 10;
        }
        Self(digits)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("digits are ASCII")
    }
}

/// A [`Mix`] with the tables that its connections share. The seed fixes all that is drawn.
pub struct Workload {
    mix: Mix,
    seed: u64,
    zipf: Option<Zipf<f64>>,
    filler_bytes: usize,
    /// Each document's filler is a slice of this.
    noise: Vec<u8>,
}

impl Workload {
    pub fn new(mix: Mix, seed: u64) -> Self {
        let filler_bytes = mix.value_size - DOCUMENT_BYTES_MIN;
        let zipf = || Zipf::new(mix.keys.into(), ZIPF_EXPONENT).expect("there is at least one key");
        Self {
            mix,
            seed,
            zipf: (mix.distribution == Distribution::Zipfian).then(zipf),
            filler_bytes,
            noise: SmallRng::seed_from_u64(seed)
                .sample_iter(Alphanumeric)
                .take(NOISE_BYTES + filler_bytes)
                .collect(),
        }
    }

    pub fn mix(&self) -> &Mix {
        &self.mix
    }

    /// For writing every key before the load.
    pub fn preload_generator(&self) -> Generator<'_> {
        Generator { workload: self, rng: SmallRng::seed_from_u64(self.seed) }
    }

    /// Each connection, counted from 0, draws a sequence of its own.
    pub fn generator(&self, connection: usize) -> Generator<'_> {
        let seed = self.seed.wrapping_add(1 + connection as u64);
        Generator { workload: self, rng: SmallRng::seed_from_u64(seed) }
    }
}

/// Draws the requests of one connection.
pub struct Generator<'a> {
    workload: &'a Workload,
    rng: SmallRng,
}

impl Generator<'_> {
    pub fn next_kind(&mut self) -> RequestKind {
        let is_read = self.rng.random_range(0..100) < self.workload.mix.read_percent;
        if is_read { RequestKind::Read } else { RequestKind::Write }
    }

    pub fn next_key(&mut self) -> u32 {
        match &self.workload.zipf {
            Some(zipf) => self.rng.sample(zipf) as u32 - 1,
            None => self.rng.random_range(0..self.workload.mix.keys),
        }
    }

    /// The size of each document.
    pub fn value_size(&self) -> usize {
        self.workload.mix.value_size
    }

    /// Appends a new document with this id.
    pub fn write_document(&mut self, id: Id, out: &mut Vec<u8>) {
        let Workload { noise, filler_bytes, .. } = self.workload;
        let filler = &noise[self.rng.random_range(0..NOISE_BYTES)..][..*filler_bytes];
        [OPENING, id.as_bytes(), MIDDLE, filler, CLOSING].iter().for_each(|part| out.extend_from_slice(part));
    }

    /// A new document with this id.
    pub fn document(&mut self, id: Id) -> Vec<u8> {
        let mut document = Vec::with_capacity(self.value_size());
        self.write_document(id, &mut document);
        document
    }
}

/// If `text` starts with a whole document of this id, what follows it.
fn after_document(text: &[u8], id: Id) -> Option<&[u8]> {
    let filler = text.strip_prefix(OPENING)?.strip_prefix(id.as_bytes())?.strip_prefix(MIDDLE)?;
    filler[memchr::memchr(b'"', filler)?..].strip_prefix(CLOSING)
}

/// Whether `text` is a document of this id, and nothing more.
pub fn is_document(text: &[u8], id: Id) -> bool {
    after_document(text, id).is_some_and(<[u8]>::is_empty)
}

/// Whether `reply` holds exactly the documents of these keys, in order, with anything around them.
pub fn holds_documents(mut reply: &[u8], keys: &[u32]) -> bool {
    let finder = memchr::memmem::Finder::new(OPENING);
    let all = keys.iter().all(|key| {
        let rest = finder.find(reply).and_then(|at| after_document(&reply[at..], Id::of(*key)));
        rest.inspect(|rest| reply = rest).is_some()
    });
    all && finder.find(reply).is_none()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIX: Mix = Mix {
        read_percent: 50,
        distribution: Distribution::Uniform,
        consistency: Consistency::Lease,
        batch: 1,
        connections: 1,
        keys: 10,
        value_size: 40,
    };

    #[test]
    fn only_the_documents_that_were_asked_for_are_a_right_answer() {
        let workload = Workload::new(MIX, 1);
        let mut reply = Vec::new();
        for key in [3, 7] {
            workload.preload_generator().write_document(Id::of(key), &mut reply);
        }
        assert_eq!(reply.len(), 80);
        assert!(holds_documents(&reply, &[3, 7]));
        for wrong in [&[7, 3][..], &[3], &[3, 7, 7]] {
            assert!(!holds_documents(&reply, wrong));
        }
        assert!(!holds_documents(&reply[..79], &[3, 7]));

        assert!(is_document(&reply[..40], Id::of(3)));
        assert!(!is_document(&reply[..40], Id::of(7)));
        assert!(!is_document(&reply[..41], Id::of(3)));
    }
}
