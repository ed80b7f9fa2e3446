//! SQL's `LIKE`: `%` is any text, `_` is one code point, and case counts.

use memchr::memmem;
use serde::{Deserialize, Serialize};

const PATTERN_BYTES_MAX: usize = 1024;
/// Stands for `_`. UTF-8 never has this byte.
const ONE: u8 = 0xFF;

/// The parts of a pattern between its `%` signs. There is at least one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pattern(Vec<Vec<u8>>);

fn continues_character(byte: &u8) -> bool {
    byte & 0xC0 == 0x80
}

/// What follows `part` at the start of `text`.
fn after<'a>(part: &[u8], text: &'a [u8]) -> Option<&'a [u8]> {
    part.iter().try_fold(text, |text, wanted| match text.split_first()? {
        (_, rest) if *wanted == ONE => {
            Some(&rest[rest.iter().take_while(|byte| continues_character(byte)).count()..])
        }
        (byte, rest) => (byte == wanted).then_some(rest),
    })
}

/// What precedes `part` at the end of `text`.
fn before<'a>(part: &[u8], text: &'a [u8]) -> Option<&'a [u8]> {
    part.iter().try_rfold(text, |text, wanted| match *wanted {
        ONE => Some(&text[..text.iter().rposition(|byte| !continues_character(byte))?]),
        byte => text.strip_suffix(&[byte]),
    })
}

/// What follows the first `part` in `text`.
fn after_first<'a>(part: &[u8], text: &'a [u8]) -> Option<&'a [u8]> {
    if !part.contains(&ONE) {
        return memmem::find(text, part).map(|at| &text[at + part.len()..]);
    }
    (0..text.len()).filter(|at| !continues_character(&text[*at])).find_map(|at| after(part, &text[at..]))
}

impl Pattern {
    pub fn new(pattern: &[u8], escape: Option<char>) -> Result<Self, String> {
        if pattern.len() > PATTERN_BYTES_MAX {
            return Err(format!("a pattern may have at most {PATTERN_BYTES_MAX} bytes"));
        }
        let mut characters =
            str::from_utf8(pattern).map_err(|_| "the pattern has half of a surrogate pair")?.chars();
        let mut parts = Vec::new();
        let mut part = Vec::new();
        while let Some(mut character) = characters.next() {
            let escaped = Some(character) == escape;
            if escaped {
                character = characters.next().ok_or("the pattern ends with its escape character")?;
            }
            match character {
                '%' if !escaped => parts.push(std::mem::take(&mut part)),
                '_' if !escaped => part.push(ONE),
                _ => part.extend(character.encode_utf8(&mut [0; 4]).bytes()),
            }
        }
        parts.push(part);
        Ok(Self(parts))
    }

    /// What every match starts with.
    pub fn prefix(&self) -> &[u8] {
        self.0[0].split(|byte| *byte == ONE).next().unwrap_or_default()
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        match &self.0[..] {
            [first, middle @ .., last] => {
                let inner = after(first, text).and_then(|text| before(last, text));
                inner
                    .and_then(|text| middle.iter().try_fold(text, |text, part| after_first(part, text)))
                    .is_some()
            }
            whole => after(&whole[0], text).is_some_and(<[u8]>::is_empty),
        }
    }
}
