//! Prints tables with aligned columns.

use std::io::{self, Write};

use anyhow::Result;
use console::{Alignment, measure_text_width, pad_str, truncate_str};
use tiergrid_api::Timestamp;

use super::terminal::{self, printable};

/// On a terminal a longer cell is cut, so that one value does not push the rest off the screen.
const CELL_WIDTH_MAX: usize = 60;

pub struct Table {
    /// The header, then the rows.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(header: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(header);
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl ToString>) {
        self.rows.push(cells.into_iter().map(|cell| printable(&cell.to_string()).into_owned()).collect());
    }

    pub fn print(self) -> Result<()> {
        let mut out = terminal::out();
        self.write(&mut out, terminal::shows_results())?;
        Ok(out.flush()?)
    }

    fn write(mut self, out: &mut impl Write, cut: bool) -> io::Result<()> {
        let columns = self.rows[0].len();
        let mut layout = Vec::new();
        for column in 0..columns {
            // The last column is never truncated, since no other follows it.
            for row in self.rows.iter_mut().filter(|_| cut && column + 1 < columns) {
                row[column] = truncate_str(&row[column], CELL_WIDTH_MAX, "…").into_owned();
            }
            let cells = || self.rows.iter().map(|row| row[column].as_str());
            let is_number = |cell: &str| cell.parse::<f64>().is_ok();
            let numeric = cells().skip(1).any(is_number)
                && cells().skip(1).all(|cell| is_number(cell) || matches!(cell, "" | "null"));
            layout.push((
                cells().map(measure_text_width).max().unwrap_or(0),
                if numeric { Alignment::Right } else { Alignment::Left },
            ));
        }
        for row in &self.rows {
            let cells: Vec<_> = row
                .iter()
                .zip(&layout)
                .map(|(cell, (width, side))| pad_str(cell, *width, *side, None))
                .collect();
            writeln!(out, "{}", cells.join("  ").trim_end())?;
        }
        Ok(())
    }
}

/// A cell that may have no value.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

/// A timestamp without its milliseconds.
pub fn to_the_second(time: Timestamp) -> String {
    let text = time.to_string();
    format!("{}Z", text.split('.').next().unwrap_or(&text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_control_characters_are_escaped() {
        let mut table = Table::new(["city", "n", "note"]);
        table.row(["東京", "100", "\x1b[2J"]);
        table.row(["Bonn ", "7", "a\nb"]);
        let mut out = Vec::new();
        table.write(&mut out, false).unwrap();
        assert_eq!(
            str::from_utf8(&out).unwrap(),
            "city     n  note\n東京   100  \\u{1b}[2J\nBonn     7  a\\nb\n"
        );
    }
}
