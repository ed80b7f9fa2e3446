//! What commands show: results on standard output; notes, questions and progress on standard error.
//!
//! Nothing here panics on a closed pipe, and users' text never reaches a terminal as control characters.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use indicatif::{HumanCount, MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use tiergrid_import::raw_json;

/// Draws only if standard error is a terminal.
static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub fn out() -> impl Write {
    BufWriter::with_capacity(64 << 10, io::stdout())
}

/// Whether results go to the screen, where a progress bar would get between them.
pub fn shows_results() -> bool {
    io::stdout().is_terminal()
}

/// Prints a line of the result.
pub fn say(line: impl Display) -> Result<()> {
    Ok(BARS.suspend(|| writeln!(io::stdout(), "{}", printable(&line.to_string())))?)
}

/// Prints a value as one line of JSON.
pub fn print_json(value: &impl Serialize) -> Result<()> {
    BARS.suspend(|| write_json_line(&mut io::stdout(), value))
}

pub fn write_json_line(out: &mut impl Write, value: &impl Serialize) -> Result<()> {
    let mut json = serde_json::to_vec(value)?;
    // Documents are stored as they were sent, perhaps indented.
    if memchr::memchr2(b'\n', b'\r', &json).is_some() {
        raw_json::compact(&mut json);
    }
    json.push(b'\n');
    Ok(out.write_all(&json)?)
}

/// Prints a line to standard error.
pub fn note(line: impl Display) {
    // If standard error is closed, there is nowhere to report that.
    let _ = BARS.suspend(|| writeln!(io::stderr(), "{}", printable(&line.to_string())));
}

/// The text with control characters and direction overrides written as escapes.
pub fn printable(text: &str) -> Cow<'_, str> {
    let unsafe_char =
        |c: char| c.is_control() || matches!(c, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    if !text.contains(unsafe_char) {
        return text.into();
    }
    text.chars()
        .map(|c| if unsafe_char(c) { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

/// Such as `1 row` or `1,200 entries`.
pub fn counted(count: u64, noun: &str) -> String {
    match (count, noun.strip_suffix('y')) {
        (1, _) => format!("1 {noun}"),
        (_, Some(stem)) => format!("{} {stem}ies", HumanCount(count)),
        (_, None) => format!("{} {noun}s", HumanCount(count)),
    }
}

fn bar(length: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid").progress_chars("=> ");
    let bar = ProgressBar::with_draw_target(length, indicatif::ProgressDrawTarget::hidden());
    let bar = BARS.add(bar.with_style(style).with_finish(ProgressFinish::AndClear));
    if !BARS.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(150));
    }
    bar
}

/// A bar that vanishes when it is dropped.
pub fn progress(length: u64) -> ProgressBar {
    bar(Some(length), "[{bar:30}] {human_pos}/{human_len} {elapsed} {msg}")
}

pub fn progress_in_bytes(length: u64) -> ProgressBar {
    bar(Some(length), "[{bar:30}] {bytes}/{total_bytes} {elapsed} {msg}")
}

/// Shows that work of unknown length goes on.
pub fn spinner(message: impl Into<Cow<'static, str>>) -> ProgressBar {
    bar(None, "{spinner} {elapsed} {msg}").with_message(message)
}
