//! Each test reads a file and checks the documents, errors or notes that come out.

use std::io::Write;

use indicatif::ProgressBar;

use crate::{Decimal, Input, InputOptions, KeyFields};

/// Reads options that are written as the flags of `tiergrid import`, which keeps the cases below short.
fn parse_flags(flags: &str) -> (InputOptions, KeyFields) {
    let mut options = InputOptions::default();
    let mut keys = KeyFields::default();
    let table = &mut options.table;
    match flags.split_once(' ').unwrap_or((flags, "")) {
        ("", _) => {}
        ("--id", field) => keys.id = Some(field.into()),
        ("--decimal", "comma") => table.decimal = Some(Decimal::Comma),
        ("--columns", names) => table.columns = names.split(',').map(String::from).collect(),
        ("--lines", "-2") => table.lines = Some(1..=2),
        ("--text", column) => table.text.push(column.into()),
        ("--number", column) => table.number.push(column.into()),
        ("--null", value) => table.null.push(value.into()),
        ("--keep-spaces", _) => table.keep_spaces = true,
        ("--no-quotes", _) => table.no_quotes = true,
        _ => panic!("these tests do not know {flags}"),
    }
    (options, keys)
}

/// A line for each document and each bad row, or the error; and the notes.
fn reading(file: impl AsRef<[u8]>, flags: &str) -> (String, String) {
    let (options, keys) = parse_flags(flags);
    let mut saved = tempfile::NamedTempFile::new().unwrap();
    saved.write_all(file.as_ref()).unwrap();
    let mut lines = Vec::new();
    let mut notes = Vec::new();
    let outcome = Input::open(saved.path(), &options, &keys, &mut notes, |_| ProgressBar::hidden());
    let outcome = outcome.and_then(|input| {
        let mut all_valid = true;
        let predicted = input.all_valid;
        input.read(&mut |position, document| {
            all_valid &= document.is_ok();
            lines.push(document.map_or_else(
                |fault| format!("{position}: {fault}"),
                |it| String::from_utf8_lossy(it.json).into(),
            ));
            Ok(())
        })?;
        assert_eq!(predicted, all_valid);
        Ok(())
    });
    (outcome.map_or_else(|error| format!("error: {error:#}"), |()| lines.join("\n")), notes.join("\n"))
}

fn read(file: impl AsRef<[u8]>, flags: &str) -> String {
    reading(file, flags).0
}

const CLEAN: &str = "id,name,zip,country,price,paid
9007199254740993,Zoë Müller,01234,NA,1234.5,true
2,\"Smith, \"\"J\"\"\",90210,DE,NA,FALSE
3,Ann,10001,,-0.125,
";
const GERMAN: &str = "id;name;zip;country;price;paid
9007199254740993;Zoë Müller;01234;NA;1.234,5;true
2;\"Smith, \"\"J\"\"\";90210;DE;NA;FALSE
3;Ann;10001;;-0,125;
";
const DOCUMENTS: &str = r#"{"id":9007199254740993,"name":"Zoë Müller","zip":"01234","country":"NA","price":1234.5,"paid":true}
{"id":2,"name":"Smith, \"J\"","zip":"90210","country":"DE","price":null,"paid":false}
{"id":3,"name":"Ann","zip":"10001","country":"","price":-0.125,"paid":null}"#;

/// The same text in each way that it may be stored.
fn stored_forms(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{FEFF}{text}");
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(marked.as_bytes()).unwrap();
    vec![
        ("plain", text.into()),
        ("CRLF", text.replace('\n', "\r\n").into()),
        ("CR", text.replace('\n', "\r").into()),
        ("no last line end", text.trim_end_matches('\n').into()),
        ("UTF-16", utf16(&marked, u16::to_le_bytes)),
        ("UTF-16, big-endian", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16, unmarked", utf16(text, u16::to_le_bytes)),
        ("Windows-1252", encoding_rs::WINDOWS_1252.encode(text).0.into()),
        ("gzip", gzip.finish().unwrap()),
        ("byte-order mark", marked.into()),
    ]
}

#[test]
fn a_table_gives_the_same_documents_however_it_was_saved() {
    for text in [
        CLEAN.to_owned(),
        GERMAN.to_owned(),
        GERMAN.replace(';', "\t"),
        GERMAN.replace(';', "|"),
        GERMAN.replace(';', " ; "),
        GERMAN.replace('\n', ";\n"),
        GERMAN.replace('\n', "\n;;;;;\n  \n\n"),
        format!("sep=;\n{GERMAN}"),
        format!("Customers, by id\n\n{CLEAN}"),
        format!("Customers,,,,,\n{CLEAN}"),
        format!("Report;Customers\nSaved;2024-01-31\nBy;ann\n\n{GERMAN}"),
        CLEAN.replace("1234.5", "\"1,234.5\""),
    ] {
        for (form, file) in stored_forms(&text) {
            assert_eq!(read(file, "--id id"), DOCUMENTS, "{form}:\n{text}");
        }
    }
}

#[test]
fn json_gives_the_same_documents_however_it_was_saved() {
    let indented = DOCUMENTS.replace('{', "{\n  ").replace('}', "\n}");
    for text in [
        format!("\n{DOCUMENTS}\n \n"),
        format!("[{}]", DOCUMENTS.replace('\n', ",")),
        format!("[\n{}\n]\n", indented.replace("}\n", "},\n")),
        indented,
    ] {
        for (form, file) in stored_forms(&text) {
            assert_eq!(read(file, "--id id"), DOCUMENTS, "{form}:\n{text}");
        }
    }
}

#[test]
fn each_column_gets_the_type_that_all_its_values_fit() {
    for (file, flags, last) in [
        ("a,b\n1,x\nq,y\n2,z\n", "", r#"{"a":"2","b":"z"}"#),
        ("a,b\nn/a,x\n2,n/a\n", "--null n/a", r#"{"a":2,"b":null}"#),
        ("a,b\n1,2\n", "--text b", r#"{"a":1,"b":"2"}"#),
        ("a,b\n1,123456789012345678901234\n", "", r#"{"a":1,"b":"123456789012345678901234"}"#),
        ("a,b\n1.10,1.10\n", "--id a", r#"{"a":"1.10","b":1.10}"#),
        ("a;b\n1.234;0,5\n", "", r#"{"a":1234,"b":0.5}"#),
        ("a;b\n1.234;0.5\n", "", r#"{"a":1.234,"b":0.5}"#),
        ("a;b\n1.234;x\n", "--decimal comma", r#"{"a":1234,"b":"x"}"#),
        ("a,ip\n1,192.168.100.200\n", "", r#"{"a":1,"ip":"192.168.100.200"}"#),
        ("a,b\n1, x \n", "--keep-spaces", r#"{"a":1,"b":" x "}"#),
        ("a,b\r\n1,\"x\r\ny\"\r\n", "", r#"{"a":1,"b":"x\ny"}"#),
        ("a\tb\n1\t\"Big\" Al\n", "--no-quotes", r#"{"a":1,"b":"\"Big\" Al"}"#),
        (",a\n0,x\n1,y\n", "", r#"{"_row":1,"a":"y"}"#),
        ("name\nAnn\nSmith; J\nBob\n", "", r#"{"name":"Bob"}"#),
        ("land,2019,2020\nDE,1,2\n", "", r#"{"land":"DE","2019":1,"2020":2}"#),
        ("1,x\n2,y\n", "--columns a,b", r#"{"a":2,"b":"y"}"#),
        ("a,b\nx,1\nTotal,1\n", "--lines -2", r#"{"a":"x","b":1}"#),
        ("a,b,c\n1,,\n2,,\n3,,\n", "", r#"{"a":3,"b":null,"c":null}"#),
    ] {
        assert_eq!(read(file, flags).lines().last(), Some(last), "{file:?} {flags}");
    }
}

#[test]
fn a_file_that_could_mean_two_things_stops_with_the_cause() {
    for (file, flags, cause) in [
        ("a;b\n1.234;x\n", "", "\"1.234\" on line 2, whose mark may be decimal"),
        ("a,b\n\"1,234\",x\n", "", "--decimal"),
        ("a;b\n1,5;x\n2.5;y\n", "", "\"1,5\" on line 2, yet the file also has \"2.5\" on line 3"),
        ("a,b;c\nx,y;z\n", "", "--delimiter"),
        ("1,x\n2,y\n", "", "line 1 looks like data"),
        ("a,a\n1,2\n", "", "two columns are called \"a\""),
        ("a,,c\n1,2,3\n", "", "column 2 has values but no name"),
        ("a,b\nx,1\ny,2\nTotal,3\n", "", "line 4 looks like a row of totals"),
        ("a,b\nkg,m\n1,2\n3,4\n", "", "line 2 looks like units"),
        ("a,b\n1,\"x\n2,y\n", "", "line 2 opens a quote that is never closed"),
        ("ID,b\n1,x\n", "--id id", "unknown column `id`"),
        (" \n", "", "it is empty"),
        ("PK\x03\x04", "", "save the sheet as CSV"),
        ("[{\"a\":1},\n{\"a\":", "", "starts on line 2 does not end"),
        ("[{\"a\":1}\n", "", "is it cut short?"),
        ("[{\"a\":1}\n{\"a\":2}]", "", "line 2 has"),
        ("{\"a\":1}\n", "--text a", "CSV options do not apply"),
    ] {
        let outcome = read(file, flags);
        assert!(outcome.starts_with("error: ") && outcome.contains(cause), "{file:?}: {outcome}");
    }
}

#[test]
fn a_bad_row_or_a_repeated_id_is_named_by_its_line() {
    let deep = format!("{{\"a\":1}}\n{}1{}\n", "{\"a\":".repeat(101), "}".repeat(101));
    for (file, flags, fault) in [
        ("a,b\r\n\r\n1,\"x\r\ny\"\r\n2\r\n3,z\r\n", "", "line 5: the row has 1 cells where the header has 2"),
        ("a,b,c\n1,x,\n2,Smith, J,\n3,y,\n", "", "line 3: the row has 4 cells"),
        ("a,b\n1,\"x\n2,\"y\"\n3,z\n4,z\n", "", "lines 2 to 3: text follows a closing quote"),
        ("a,b\n1,x\na,b\n2,y\n", "", "line 3: the row repeats the header"),
        ("a,b\n1,x\n2,y\n1,z\n", "--id a", "line 4: the id \"1\" is repeated from line 2"),
        ("a,b\n1,x\nNA,y\n", "--id a", "line 3: column \"a\" has no value"),
        ("a,b\n1,x\nq,y\n", "--number a", "line 3: \"q\" in column \"a\" is not a number"),
        ("{\"a\":1}\n{\"a\":NaN}\n{\"a\":3}\n", "", "line 2: it is not valid JSON"),
        ("[{\"a\":1},\n7]", "", "line 2: \"7\" is not a JSON object"),
        ("[{\"a\":\"x\ny\"}]", "", "lines 1 to 2: it is not valid JSON"),
        ("[{\"a\":{\"b\":7}},{\"a\":{\"b\":\"7\"}}]", "--id a.b", "line 1: the id \"7\" is repeated"),
        ("{\"a\":1}\n{\"b\":1}\n", "--id a", "line 2: the field \"a\" is missing"),
        ("{\"a\":1.5}\n", "--id a", "line 1: the field \"a\" is 1.5"),
        (&deep, "", "line 2: the document nests 101 deep"),
    ] {
        let outcome = read(file, flags);
        let faults: Vec<_> = outcome.lines().filter(|line| !line.starts_with('{')).collect();
        assert!(faults.len() == 1 && faults[0].starts_with(fault), "{file:?}: {outcome}");
    }
}

#[test]
fn numbers_that_stay_text_are_pointed_out() {
    for cell in ["$5", "(3.5)", "3-", "12 kg", "40%"] {
        let (_, notes) = reading(format!("a,b\nx,{cell}\n"), "");
        assert!(notes.contains(&format!("column \"b\" is text because of {cell:?} on line 2")), "{notes}");
    }
}

#[test]
fn what_was_detected_is_reported() {
    let (_, notes) = reading("Prices\n\nitem;price;stock\nx;1,5;3\ny;2;none\nz;3;4\n", "");
    assert_eq!(
        notes,
        "UTF-8, separated by semicolons, header on line 3\n\
         line 1 is taken for a title: \"Prices\" (see --header-line)\n\
         column \"stock\" is text because of \"none\" on line 5 (see --null and --number)\n\
         numbers with a decimal comma: price\n\
         text: item, stock"
    );
}
