//! Finding where the parts of a JSON text begin and end.

use std::borrow::Cow;
use std::ops::Range;

#[inline]
fn skip_space(text: &[u8], mut at: usize) -> usize {
    while text.get(at).is_some_and(|byte| *byte <= b' ') {
        at += 1;
    }
    at
}

/// The first quote or backslash from `at` on. Most strings are too short for `memchr` to pay.
#[inline]
fn next_special(text: &[u8], mut at: usize) -> usize {
    const ONES: u64 = u64::from_le_bytes([1; 8]);
    let zero_bytes = |word: u64| word.wrapping_sub(ONES) & !word & (ONES << 7);
    while let Some(bytes) = text.get(at..).and_then(<[u8]>::first_chunk) {
        let word = u64::from_le_bytes(*bytes);
        let found = zero_bytes(word ^ (ONES * b'"' as u64)) | zero_bytes(word ^ (ONES * b'\\' as u64));
        if found != 0 {
            return at + found.trailing_zeros() as usize / 8;
        }
        at += 8;
    }
    while text.get(at).is_some_and(|byte| !matches!(byte, b'"' | b'\\')) {
        at += 1;
    }
    at
}

/// The place of the quote that closes the string opened at `at`, and whether the string has an escape.
#[inline(always)]
fn closing_quote(text: &[u8], at: usize) -> (usize, bool) {
    let mut at = next_special(text, at + 1);
    let mut escaped = false;
    while text.get(at) == Some(&b'\\') {
        (at, escaped) = (next_special(text, at + 2), true);
    }
    (at, escaped)
}

/// The end of the array or object that opens at `at`, and how deep it nests.
fn container_end(text: &[u8], mut at: usize) -> (usize, usize) {
    let mut depth = 0;
    let mut deepest = 0;
    while let Some(byte) = text.get(at) {
        match byte {
            b'"' => at = closing_quote(text, at).0,
            b'{' | b'[' => (depth, deepest) = (depth + 1, deepest.max(depth + 1)),
            b'}' | b']' if depth <= 1 => break,
            b'}' | b']' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    (at + 1, deepest)
}

#[inline]
fn value_end(text: &[u8], mut at: usize) -> usize {
    match text.get(at) {
        Some(b'"') => closing_quote(text, at).0 + 1,
        Some(b'{' | b'[') => container_end(text, at).0,
        _ => {
            at += 1;
            while text
                .get(at)
                .is_some_and(|byte| *byte > b',' && !matches!(byte, b'}' | b']') || *byte == b'+')
            {
                at += 1;
            }
            at
        }
    }
}

/// Where a member's value is, if the string that ends before `at` is a name.
#[inline]
pub fn value_after_name(object: &[u8], at: usize) -> Option<Range<usize>> {
    let colon = skip_space(object, at);
    let start = (object.get(colon) == Some(&b':')).then(|| skip_space(object, colon + 1))?;
    Some(start..value_end(object, start)).filter(|value| value.end <= object.len())
}

/// How many arrays and objects enclose the innermost value.
pub fn depth(value: &[u8]) -> usize {
    let value = value.trim_ascii_start();
    if matches!(value.first(), Some(b'{' | b'[')) { container_end(value, 0).1 } else { 0 }
}

/// One member of an object.
pub struct Member<'a> {
    /// The name as written, without its quotes.
    pub written: &'a [u8],
    escaped: bool,
    pub value: &'a [u8],
    /// Where the value starts in the object's text.
    pub offset: usize,
}

impl<'a> Member<'a> {
    #[inline]
    pub fn name(&self) -> Cow<'a, [u8]> {
        if self.escaped { unescape(self.written) } else { Cow::Borrowed(self.written) }
    }
}

/// The members of an object, repeated names included; none if the value is something else.
#[inline]
pub fn members(object: &[u8]) -> impl Iterator<Item = Member<'_>> {
    let mut at = 0;
    let mut opener = b'{';
    std::iter::from_fn(move || {
        at = skip_space(object, at);
        if object.get(at) != Some(&opener) {
            return None;
        }
        let name = skip_space(object, at + 1);
        if object.get(name) != Some(&b'"') {
            return None;
        }
        let (name_end, escaped) = closing_quote(object, name);
        let value = value_after_name(object, name_end + 1)?;
        (at, opener) = (value.end, b',');
        Some(Member {
            written: object.get(name + 1..name_end)?,
            escaped,
            offset: value.start,
            value: &object[value],
        })
    })
}

/// The elements of an array; none if the value is something else.
pub fn elements(array: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut at = 0;
    let mut opener = b'[';
    std::iter::from_fn(move || {
        at = skip_space(array, at);
        let start = skip_space(array, at + 1);
        if array.get(at) != Some(&opener) || array.get(start) == Some(&b']') {
            return None;
        }
        (at, opener) = (value_end(array, start), b',');
        array.get(start..at)
    })
}

/// The text of a string, given what stands between its quotes.
///
/// Half of a surrogate pair is encoded like any other code point, so that such strings stay distinct and in order.
pub fn unescape(written: &[u8]) -> Cow<'_, [u8]> {
    if !written.contains(&b'\\') {
        return Cow::Borrowed(written);
    }
    let unit = |at: usize| {
        let digits = written.get(at..at + 6)?.strip_prefix(b"\\u")?;
        u32::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
    };
    let mut text = Vec::with_capacity(written.len());
    let mut at = 0;
    while let Some(&byte) = written.get(at) {
        if byte != b'\\' {
            text.push(byte);
            at += 1;
        } else if let Some(mut point) = unit(at) {
            at += 6;
            if let (0xD800..0xDC00, Some(low @ 0xDC00..0xE000)) = (point, unit(at)) {
                (point, at) = (0x10000 + ((point - 0xD800) << 10) + (low - 0xDC00), at + 6);
            }
            match char::from_u32(point) {
                Some(character) => text.extend(character.encode_utf8(&mut [0; 4]).bytes()),
                None => text.extend([0xED, 0x80 | (point >> 6 & 0x3F) as u8, 0x80 | (point & 0x3F) as u8]),
            }
        } else {
            text.extend(written.get(at + 1).map(|letter| match letter {
                b'b' => 8,
                b'f' => 12,
                b'n' => b'\n',
                b'r' => b'\r',
                b't' => b'\t',
                other => *other,
            }));
            at += 2;
        }
    }
    Cow::Owned(text)
}

/// Appends `text` as a JSON string.
pub fn write_string(text: &str, out: &mut Vec<u8>) {
    serde_json::to_writer(out, text).expect("a vector takes any string");
}
