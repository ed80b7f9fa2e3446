//! Detects a file's character encoding, and decodes it without ever replacing a character.
//!
//! Text that is not UTF-8 is taken for Windows-1252 only if it reads as a Western language. Other code pages look
//! too much alike to be guessed, so the user is asked.

use std::io::{self, BufRead, Read};

use anyhow::{Result, bail};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tiergrid_api::json::excerpt;

/// How many bytes of non-ASCII stretches decide the code page.
const EVIDENCE_BYTES: usize = 256 << 10;
/// A long line is examined in pieces of about this size.
const PIECE_BYTES: u64 = 64 << 10;

pub fn parse_name(name: &str) -> Result<&'static Encoding, String> {
    let label = match name.to_ascii_lowercase().as_str() {
        "cp932" => "shift_jis".to_owned(),
        "cp936" => "gbk".to_owned(),
        "cp949" => "euc-kr".to_owned(),
        "cp950" => "big5".to_owned(),
        "utf16" => "utf-16".to_owned(),
        other => other.to_owned(),
    };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
        "use a name such as utf-8, utf-16le, windows-1252, windows-1251, shift_jis or gbk".to_owned()
    })
}

/// UTF-16 without a byte-order mark shows in the zero half of its ASCII characters.
pub fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |parity: usize| start.iter().skip(parity).step_by(2).filter(|byte| **byte == 0).count();
    let mostly = |these: usize, those: usize| these > start.len() / 8 && these > 4 * those;
    let even = zeros(0);
    let odd = zeros(1);
    mostly(odd, even).then_some(UTF_16LE).or(mostly(even, odd).then_some(UTF_16BE))
}

/// A file's detected encoding.
#[derive(Debug)]
pub struct Detected {
    pub encoding: &'static Encoding,
    /// A warning with both readings, if the choice rests on a few characters that also fit another code page.
    pub ambiguity: Option<String>,
}

/// Reads all of `bytes` and gives UTF-8 or Windows-1252. If the file is `said_to_be_utf8`, only that will do.
pub fn detect(mut bytes: impl BufRead, said_to_be_utf8: bool) -> Result<Detected> {
    let mut piece = Vec::new();
    let mut evidence = Vec::new();
    let mut line = 1;
    let mut first_invalid = None;
    let mut valid_pieces = 0u64;
    let mut invalid_pieces = 0u64;
    loop {
        piece.clear();
        if bytes.by_ref().take(PIECE_BYTES).read_until(b'\n', &mut piece)? == 0 {
            break;
        }
        // Do not cut a character in two.
        for _ in 0..3 {
            if piece.last() != Some(&b'\n')
                && let Some(&next @ 0x80..=0xBF) = bytes.fill_buf()?.first()
            {
                piece.push(next);
                bytes.consume(1);
            }
        }
        if !piece.is_ascii() {
            match str::from_utf8(&piece) {
                Ok(_) => valid_pieces += 1,
                Err(error) => {
                    invalid_pieces += 1;
                    let at = error.valid_up_to();
                    let around = piece[at.saturating_sub(20)..piece.len().min(at + 20)].trim_ascii().to_vec();
                    let line = line + memchr::memchr_iter(b'\r', &piece[..at]).count();
                    first_invalid.get_or_insert((line, around));
                    valid_pieces += u64::from(piece.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()));
                }
            }
            if evidence.len() < EVIDENCE_BYTES {
                evidence.extend_from_slice(&piece);
            }
        }
        line += usize::from(piece.ends_with(b"\n"));
    }
    let Some((line, around)) = first_invalid else {
        return Ok(Detected { encoding: UTF_8, ambiguity: None });
    };
    let shown = |encoding: &'static Encoding| {
        format!("{:?}", excerpt(&encoding.decode_without_bom_handling(&around).0))
    };

    let mut detector = chardetng::EncodingDetector::new();
    detector.feed(&evidence, false);
    let guess = detector.guess(None, false);
    // Western text forms a valid UTF-8 character by chance only seldom.
    let partly_utf8 = valid_pieces * 20 > invalid_pieces;
    if said_to_be_utf8 || (partly_utf8 && guess.is_single_byte()) {
        bail!(
            "line {line} is not valid UTF-8 at {}, though the file otherwise is: mend that line, or name the \
             encoding with --encoding",
            shown(UTF_8)
        );
    }
    let same = guess.decode_without_bom_handling(&evidence).0
        == WINDOWS_1252.decode_without_bom_handling(&evidence).0;
    if !partly_utf8 && (same || reads_as_western(&evidence, guess)) {
        let ambiguity = (!same).then(|| {
            let ours = shown(WINDOWS_1252);
            let other = shown(guess);
            let name = guess.name().to_lowercase();
            format!("line {line} is read as {ours}; if it should be {other}, pass --encoding {name}")
        });
        return Ok(Detected { encoding: WINDOWS_1252, ambiguity });
    }
    bail!(
        "it is not UTF-8, and its encoding is uncertain: line {line} has {} in {}, and {} in windows-1252. Name \
         the right one, such as --encoding {}",
        shown(guess),
        guess.name(),
        shown(WINDOWS_1252),
        guess.name().to_lowercase()
    )
}

/// Overrules a guess that rests on a few characters, if each of them is plausible in Western text.
fn reads_as_western(evidence: &[u8], guess: &'static Encoding) -> bool {
    const FEW: usize = 40;
    let text: Vec<char> = WINDOWS_1252.decode_without_bom_handling(evidence).0.chars().collect();
    let foreign = |c: &char| !c.is_ascii() && *c != '\u{A0}';
    let in_word = |window: &[char]| window[0].is_alphabetic() && window[2].is_alphabetic();
    let odd = |window: &[char]| {
        window.iter().all(foreign)
            || window.iter().any(|c| foreign(c) && c.is_control())
            || (foreign(&window[1])
                && !window[1].is_alphabetic()
                && !"’´–—·".contains(window[1])
                && in_word(window))
    };
    let paired = text.windows(2).filter(|pair| pair.iter().all(foreign)).count();
    let count = text.iter().filter(|c| foreign(c)).count();
    count <= FEW && !text.windows(3).any(odd) && (guess.is_single_byte() || paired * 2 < count)
}

/// Reads text in another encoding as UTF-8.
pub struct Decoded<R> {
    bytes: R,
    decoder: Decoder,
    decoded: io::Cursor<Vec<u8>>,
    line: usize,
    ended: bool,
}

impl<R: BufRead> Decoded<R> {
    pub fn new(bytes: R, encoding: &'static Encoding) -> Self {
        let decoder = encoding.new_decoder_without_bom_handling();
        Self { bytes, decoder, decoded: io::Cursor::default(), line: 1, ended: false }
    }
}

impl<R: BufRead> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.decoded.fill_buf()?.is_empty() && !self.ended {
            let input = self.bytes.fill_buf()?;
            self.ended = input.is_empty();
            self.decoded.set_position(0);
            let output = self.decoded.get_mut();
            output.resize(32 << 10, 0);
            let (outcome, read, written) =
                self.decoder.decode_to_utf8_without_replacement(input, output, self.ended);
            output.truncate(written);
            self.line += memchr::memchr_iter(b'\n', output).count();
            self.bytes.consume(read);
            if let DecoderResult::Malformed(..) = outcome {
                return Err(io::Error::other(format!(
                    "line {} is not valid {}: the file is cut short, or needs another --encoding",
                    self.line,
                    self.decoder.encoding().name()
                )));
            }
        }
        self.decoded.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use encoding_rs::{EUC_KR, GBK, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251};

    use super::*;

    fn detected(text: &str, encoding: &'static Encoding) -> Result<&'static Encoding> {
        detect(&*encoding.encode(&format!("id,name\n1,{text}\n")).0, false).map(|found| found.encoding)
    }

    #[test]
    fn western_text_is_windows_1252_however_little_there_is() {
        for text in
            ["Zoë", "São João", "£5", "12 €", "20°C", "Müller", "crème brûlée", "Ærø", "it’s", "niño", "Þór"]
        {
            assert_eq!(detected(text, WINDOWS_1252).unwrap(), WINDOWS_1252, "{text}");
        }
    }

    #[test]
    fn another_code_page_is_asked_about() {
        for (text, encoding) in [
            ("Москва", WINDOWS_1251),
            ("Wałęsa, Gdańsk", WINDOWS_1250),
            ("北京", GBK),
            ("東京タワー", SHIFT_JIS),
            ("서울", EUC_KR),
        ] {
            let message = detected(text, encoding).expect_err(text).to_string();
            assert!(message.contains("line 2") && message.contains("--encoding"), "{message}");
        }
    }

    #[test]
    fn a_stray_byte_in_utf8_is_named_by_line() {
        let message = detect(&b"a\nZo\xC3\xAB\nM\xFCller\n"[..], false).unwrap_err().to_string();
        assert!(message.contains("line 3"), "{message}");
    }

    #[test]
    fn a_long_line_of_utf8_is_not_mistaken_where_it_is_cut() {
        assert_eq!(detected(&"€".repeat(100_000), UTF_8).unwrap(), UTF_8);
    }
}
