//! The medians as pairs of bars in SVG. Each pair has its own scale.

use super::{CPU, Comparison, Figure, MEMORY, P99, RATE, rounded};
use crate::options::Options;

const PANELS: [(&str, Figure); 4] = [
    ("a second (more is better)", RATE),
    ("p99, ms", P99),
    ("CPU for one, µs", CPU),
    ("memory, MiB", MEMORY),
];
const COLOURS: [&str; 2] = ["#1f6feb", "#9aa4b2"];
const LABEL_WIDTH: usize = 250;
const PANEL_WIDTH: usize = 190;
const BAR_MAX: f64 = 120.0;
const BAR_HEIGHT: usize = 14;
const ROW_HEIGHT: usize = 38;

fn text(x: f64, y: usize, style: &str, words: &str) -> String {
    format!(r#"<text x="{x:.0}" y="{y}" {style}>{words}</text>"#)
}

pub fn draw(comparisons: &[Comparison<'_>], options: &Options) -> String {
    let width = LABEL_WIDTH + PANELS.len() * PANEL_WIDTH;
    let height = (comparisons.len() + 1) * ROW_HEIGHT;
    let left = |panel: usize| (LABEL_WIDTH + panel * PANEL_WIDTH) as f64;
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        text(8.0, 22, &format!(r#"font-weight="bold" fill="{}""#, COLOURS[0]), "Tiergrid is the upper bar"),
    ];
    let titles = PANELS.iter().enumerate();
    parts.extend(titles.map(|(panel, (title, _))| text(left(panel), 22, r#"font-weight="bold""#, title)));
    for (number, comparison) in comparisons.iter().enumerate() {
        let row = comparison.benchmark.row();
        let peer = if options.baseline.is_some() { "the baseline" } else { row.peer };
        let top = (number + 1) * ROW_HEIGHT;
        parts.push(text(8.0, top + 11, "", row.title));
        parts.push(text(8.0, top + 11 + BAR_HEIGHT, r#"fill="dimgray""#, &format!("beside {peer}")));
        for (panel, (_, figure)) in PANELS.into_iter().enumerate() {
            let medians = comparison.medians(figure);
            let x = left(panel);
            for (side, (value, colour)) in medians.into_iter().zip(COLOURS).enumerate() {
                let y = top + side * BAR_HEIGHT;
                let length = BAR_MAX * value / medians[0].max(medians[1]);
                let size = format!(r#"width="{length:.1}" height="{}""#, BAR_HEIGHT - 1);
                parts.push(format!(r#"<rect x="{x}" y="{y}" {size} fill="{colour}"/>"#));
                parts.push(text(x + length + 4.0, y + 11, "", &rounded(value)));
            }
        }
    }
    parts.join("\n") + "\n</svg>\n"
}
