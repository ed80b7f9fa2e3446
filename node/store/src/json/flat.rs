//! Finding a few members of a flat object by their names, without going through the others.
//!
//! In an object with no escape and nothing nested, every quote opens or closes a string. What lies between two
//! strings begins with `:` or `,`. So any other text between quotes is a whole string, and a name if `:` follows.

use memchr::memchr3;
use memchr::memmem::Finder;

use super::{FieldPath, Span, scan};

/// Each name takes a search of its own. With more of them, going through the members is quicker.
const NAMES_MAX: usize = 6;

/// The names in their quotes, by slot.
pub struct FlatNames(Vec<Finder<'static>>);

impl FlatNames {
    /// `None` if these paths cannot be found in this way.
    pub fn new(paths: &[FieldPath]) -> Option<Self> {
        let finder = |path: &FieldPath| match &path.0[..] {
            [name] if !name.contains('"') && !name.trim_ascii_start().starts_with([':', ',']) => {
                Some(Finder::new(&["\"", name, "\""].concat()).into_owned())
            }
            _ => None,
        };
        (paths.len() <= NAMES_MAX).then(|| paths.iter().map(finder).collect()).flatten().map(Self)
    }

    /// Fills `spans` if the document is flat, and returns whether it is.
    pub fn read(&self, document: &[u8], spans: &mut [Span]) -> bool {
        let Some(members) = document.trim_ascii_start().strip_prefix(b"{") else { return false };
        if memchr3(b'\\', b'{', b'[', members).is_some() {
            return false;
        }
        for (name, span) in self.0.iter().zip(spans) {
            *span = 0..0;
            let mut from = 0;
            // The last of a repeated name counts.
            while let Some(found) = name.find(&document[from..]) {
                from += found + name.needle().len();
                if let Some(value) = scan::value_after_name(document, from) {
                    from = value.end;
                    *span = value;
                }
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::select;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Texts that could be mistaken for each other, or for what lies between strings.
    fn text() -> impl Strategy<Value = &'static str> {
        select(&["a", "b", "ab", "a ", "", " ", ":", " :", ",", ":1,", "}", "é"][..])
    }

    fn member() -> impl Strategy<Value = String> {
        let scalar = select(&["1", "-1.5e+3", "null", "true"][..]).prop_map(str::to_owned);
        let value = prop_oneof![scalar, text().prop_map(|text| format!("\"{text}\""))];
        (text(), value, prop::array::uniform4(select(&["", "", " ", "\n\t"][..])))
            .prop_map(|(name, value, [a, b, c, d])| format!("{a}\"{name}\"{b}:{c}{value}{d}"))
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(9), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_search_finds_what_going_through_the_members_does(
            members in prop::collection::vec(member(), 0..8),
            name in text(),
        ) {
            let document = format!(" {{{}}}", members.join(",")).into_bytes();
            let Some(names) = FlatNames::new(&[FieldPath(vec![name.into()])]) else { return Ok(()) };
            let mut spans = vec![1..2; 1];
            prop_assert!(names.read(&document, &mut spans));
            let last = scan::members(&document).filter(|member| member.written == name.as_bytes()).last();
            prop_assert_eq!(&spans[0], &last.map_or(0..0, |last| last.offset..last.offset + last.value.len()));
        }
    }

    #[test]
    fn an_escape_or_anything_nested_is_left_to_the_slower_way() {
        let names = FlatNames::new(&[FieldPath(vec!["a".into()])]).unwrap();
        for document in
            [r#"{"\u0061":1}"#, r#"{"b":"\"a\":1"}"#, r#"{"b":{"a":1}}"#, r#"{"a":[1]}"#, r#""a""#]
        {
            assert!(!names.read(document.as_bytes(), &mut vec![0..0; 1]), "{document}");
        }
    }
}
