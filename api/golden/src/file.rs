//! The text of a file of samples.

use std::collections::BTreeMap;

pub type Sections = BTreeMap<String, Vec<Sample>>;

pub struct Sample {
    /// Where it begins, from 1.
    pub line: usize,
    pub json: String,
    pub expected: Vec<String>,
}

/// A section's name starts with a letter, which tells it from an array.
fn heading(line: &str) -> Option<&str> {
    let name = line.strip_prefix('[')?.strip_suffix(']')?;
    (name.starts_with(char::is_alphabetic) && !name.contains(',')).then_some(name)
}

pub fn parse(text: &str) -> Sections {
    let mut sections = Sections::new();
    let mut section = "";
    for (number, line) in
        (1..).zip(text.lines()).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
    {
        section = heading(line).unwrap_or(section);
        let samples = sections.entry(section.to_owned()).or_default();
        match (line.strip_prefix("= "), samples.last_mut()) {
            _ if heading(line).is_some() => {}
            (Some(expected), Some(sample)) => sample.expected.push(expected.to_owned()),
            (None, Some(sample)) if line.starts_with(' ') => sample.json.push_str(line),
            _ => samples.push(Sample { line: number, json: line.to_owned(), expected: Vec::new() }),
        }
    }
    sections
}
