//! The report as one HTML page that needs no other file.

use super::{chart, describe_target, escape, result, summary, title};
use crate::checks::recovery;
use crate::run::Run;

fn mark(good: bool, word: &str) -> String {
    format!(r#"<b class="{}">{word}</b>"#, if good { "good" } else { "bad" })
}

fn table<const N: usize>(heads: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: String = rows.map(|cells| format!("<tr><td>{}", cells.join("<td>"))).collect();
    format!("<table><tr><th>{}{rows}</table>", heads.join("<th>"))
}

pub fn page(runs: &[Run]) -> String {
    let figures: String = summary(runs).iter().map(|line| format!("<p>{}</p>", escape(line))).collect();
    let overview = runs.iter().enumerate().map(|(index, run)| {
        [
            mark(run.is_success(), result(run)),
            format!(r##"<a href="#run{index}">{}</a>"##, escape(title(&run.plan))),
            run.history.faults.len().to_string(),
            escape(run.plan.scenario.about),
        ]
    });
    format!(
        r#"<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Tiergrid chaos report</title><style>{}</style><h1>Tiergrid chaos report</h1>{figures}{}{}</html>"#,
        include_str!("page.css"),
        table(["Result", "Run", "Faults", "What happens"], overview),
        runs.iter().enumerate().map(section).collect::<String>(),
    )
}

fn section((index, run): (usize, &Run)) -> String {
    let verdicts = run.verdicts.iter().map(|verdict| {
        [
            mark(verdict.passed, if verdict.passed { "ok" } else { "BROKEN" }),
            escape(verdict.check),
            escape(&verdict.detail),
        ]
    });
    let faults = run.history.faults.iter().map(|record| {
        [
            format!("{:.1} s", record.start.as_secs_f64()),
            format!("{:?}", record.fault),
            escape(describe_target(record)),
            format!("{:.2} s", recovery::outage(&run.history.operations, record).as_secs_f64()),
            escape(&record.evidence),
        ]
    });
    format!(
        r#"<section id="run{index}"><h2>{} {}</h2><p><code>{}</code></p>{}{}{}{}</section>"#,
        escape(title(&run.plan)),
        mark(run.is_success(), result(run)),
        escape(run.plan.command()),
        chart::throughput(run),
        chart::latency(run),
        table(["Verdict", "Check", "Finding"], verdicts),
        table(["At", "Fault", "Of", "Longest gap in writes", "Evidence"], faults),
    )
}
