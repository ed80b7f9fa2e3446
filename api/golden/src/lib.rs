//! Checks the types that nodes store and send against the samples in `samples/`, so that an accidental change of
//! format fails a test.
//!
//! ```text
//! [Ballot]                    a section, for which a test names the type
//! {"granted": true,           a value, as JSON; it goes on in lines that are indented
//!  "last": null}
//! = 0100                      what it must give: bytes in hexadecimal, or text
//! ```
//!
//! Every variant and field that the samples' types can reach must occur in a sample. To add one, write its value and run
//! the test, which prints the `=` line to paste. **Nothing writes these files, and a released line is never changed**: if
//! it no longer holds, the code has broken a format. Only the name of a field or variant of a binary type may be changed.

mod file;
mod reader;

use std::fmt::Write;
use std::io;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tiergrid_api::codec;

use self::file::{Sample, Sections};
use self::reader::Coverage;

/// Runs `test` on `samples/<name>.txt`, and panics with every mismatch. Types whose paths start with one of
/// `covered_elsewhere` need not have a sample of every field and variant.
pub fn check(name: &str, covered_elsewhere: &[&str], test: impl FnOnce(&mut Samples)) {
    let path = format!("{}/samples/{name}.txt", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(&path).unwrap_or_else(|error| panic!("{path}: {error}"));
    let faults = faults_in(&text, covered_elsewhere, test);
    assert!(faults.is_empty(), "{path}:\n{}", faults.join("\n"));
}

fn faults_in(text: &str, covered_elsewhere: &[&str], test: impl FnOnce(&mut Samples)) -> Vec<String> {
    let mut samples =
        Samples { unchecked: file::parse(text), coverage: Coverage::default(), faults: Vec::new() };
    test(&mut samples);
    let Samples { unchecked, coverage, mut faults } = samples;
    faults.extend(unchecked.keys().map(|section| format!("no test checks the section [{section}]")));
    let missing = coverage.missing().into_iter();
    let missing = missing.filter(|part| !covered_elsewhere.iter().any(|path| part.starts_with(path)));
    faults.extend(missing.map(|part| format!("{part} occurs in no sample: add one")));
    faults
}

/// Bytes as the samples have them.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        write!(text, "{byte:02x}").expect("a string takes any text");
        text
    })
}

/// The sections of one file. Each call checks one of them.
pub struct Samples {
    unchecked: Sections,
    coverage: Coverage,
    faults: Vec<String>,
}

impl Samples {
    /// Each value has these bytes in the binary encoding, and they decode to it.
    pub fn binary<T: Serialize + DeserializeOwned>(&mut self, section: &str) {
        self.encoded(section, codec::encode::<T>, |bytes| Ok(codec::decode(bytes)?));
    }

    /// The same, with another encoding.
    pub fn encoded<T: Serialize + DeserializeOwned>(
        &mut self,
        section: &str,
        encode: impl Fn(&T) -> Vec<u8>,
        decode: impl Fn(&[u8]) -> io::Result<T>,
    ) {
        self.each(section, |_, value: T| {
            let bytes = encode(&value);
            let decoded = decode(&bytes).map_err(|error| format!("its bytes do not decode: {error}"))?;
            let is_same = codec::encode(&decoded) == codec::encode(&value);
            if is_same { Ok(hex(&bytes)) } else { Err("its bytes decode to another value".into()) }
        });
    }

    /// Each value is stored or sent as the JSON that stands there: it is read, and written the same.
    pub fn json<T: Serialize + DeserializeOwned>(&mut self, section: &str) {
        self.rewritten::<T>(section, |text| Ok(serde_json::to_string(&serde_json::from_str::<T>(text)?)?));
    }

    /// The same for the contents of a file.
    pub fn json_file<T: DeserializeOwned>(
        &mut self,
        section: &str,
        load: fn(&Path) -> io::Result<Option<T>>,
        save: fn(&Path, &T) -> io::Result<()>,
    ) {
        self.rewritten::<T>(section, |text| {
            let dir = tempfile::tempdir()?;
            let given = dir.path().join("given");
            let written = dir.path().join("written");
            std::fs::write(&given, text)?;
            save(&written, &load(&given)?.ok_or(io::ErrorKind::NotFound)?)?;
            std::fs::read_to_string(written)
        });
    }

    /// Each value gives this text, which may have several lines.
    pub fn derived<T: DeserializeOwned>(&mut self, section: &str, mut derive: impl FnMut(T) -> String) {
        self.each(section, |_, value| Ok(derive(value)));
    }

    fn rewritten<T: DeserializeOwned>(
        &mut self,
        section: &str,
        rewrite: impl Fn(&str) -> io::Result<String>,
    ) {
        self.each(section, |sample, _: T| {
            let written = rewrite(&sample.to_string()).map_err(|error| error.to_string())?;
            let is_same = serde_json::from_str::<Value>(&written).is_ok_and(|written| written == *sample);
            if is_same { Ok(String::new()) } else { Err(format!("it is now written as {written}")) }
        });
    }

    fn each<T: DeserializeOwned>(
        &mut self,
        section: &str,
        mut outcome: impl FnMut(&Value, T) -> Result<String, String>,
    ) {
        let samples = self.unchecked.remove(section).unwrap_or_default();
        if samples.is_empty() {
            self.faults.push(format!("the section [{section}] has no sample"));
        }
        for Sample { line, json, expected } in samples {
            let found = serde_json::from_str(&json)
                .and_then(|sample| self.coverage.read(&sample).map(|value| (sample, value)))
                .map_err(|error| format!("it cannot be read: {error}"))
                .and_then(|(sample, value)| outcome(&sample, value));
            let shown = |found: &str| found.lines().fold(String::new(), |text, line| text + "\n= " + line);
            let fault = match found {
                Ok(found) if found.lines().eq(&expected) => continue,
                Ok(found) if expected.is_empty() => format!("a new sample; add below it:{}", shown(&found)),
                Ok(found) => {
                    format!("the format has changed; mend the code, which now gives:{}", shown(&found))
                }
                Err(fault) => fault,
            };
            self.faults.push(format!("line {line}: {fault}"));
        }
    }
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Serialize, Deserialize)]
    enum Light {
        Off,
        On(Lamp),
    }

    #[derive(Serialize, Deserialize)]
    struct Lamp {
        watts: u8,
        #[serde(skip_serializing_if = "Option::is_none")]
        name: Option<String>,
    }

    #[test]
    fn changed_bytes_and_whatever_has_no_sample_are_faults() {
        let faults = |text| faults_in(text, &[], |samples| samples.binary::<Light>("a")).join("\n");
        assert_eq!(
            faults("[a]\n\"Off\"\n= 00\n{\"On\": {\"watts\": 7,\n \"name\": \"x\"}}\n= 0107010178"),
            ""
        );
        for (text, fault) in [
            ("[a]\n\"Off\"\n= 01", "line 2: the format has changed; mend the code, which now gives:\n= 00"),
            ("[a]\n\"Off\"", "line 2: a new sample; add below it:\n= 00"),
            ("[a]\n\"Off\"\n= 00", "Light::On occurs in no sample"),
            ("[a]\n{\"On\": {\"watts\": 7}}\n= 0107", "Lamp::name occurs in no sample"),
            ("[a]\n{\"On\": {\"watts\": 7}}\n= 0107", "its bytes do not decode"),
            ("[b]\n\"Off\"", "[a] has no sample\nno test checks the section [b]"),
        ] {
            assert!(faults(text).contains(fault), "{}", faults(text));
        }
    }

    #[test]
    fn json_that_loses_a_field_is_a_fault() {
        let text = "[a]\n{\"watts\": 7, \"name\": \"x\", \"colour\": \"red\"}";
        let faults = faults_in(text, &[], |samples| samples.json::<Lamp>("a"));
        assert_eq!(faults, [r#"line 2: it is now written as {"watts":7,"name":"x"}"#]);
    }
}
