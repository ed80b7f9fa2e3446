//! Charts over a run's time, as SVG, with each fault as a shaded band.

use super::{describe_target, escape};
use crate::history::{Operation, Outcome};
use crate::run::Run;

const WIDTH: f64 = 960.0;
const HEIGHT: f64 = 190.0;
const LEFT: f64 = 44.0;
const MARGIN: f64 = 20.0;
const POINTS_MAX: f64 = 300.0;
const BUCKET_SECONDS_MIN: f64 = 0.5;

/// A line's name, and its value in each bucket that has one.
type Series = (&'static str, Vec<Option<f64>>);

/// The calls by when they ended, and the seconds that a bucket spans.
fn buckets(run: &Run) -> (Vec<Vec<&Operation>>, f64) {
    let length = run.history.operations.last().map_or(0.0, |operation| operation.end.as_secs_f64());
    let seconds = (length / POINTS_MAX).max(BUCKET_SECONDS_MIN);
    let mut buckets = vec![Vec::new(); (length / seconds) as usize + 1];
    for operation in &run.history.operations {
        buckets[(operation.end.as_secs_f64() / seconds) as usize].push(operation);
    }
    (buckets, seconds)
}

pub fn throughput(run: &Run) -> String {
    let (buckets, seconds) = buckets(run);
    let rate = |counts: fn(&Outcome) -> bool| -> Vec<_> {
        let count =
            |bucket: &Vec<&Operation>| bucket.iter().filter(|operation| counts(&operation.outcome)).count();
        buckets.iter().map(|bucket| Some(count(bucket) as f64 / seconds)).collect()
    };
    let series = [
        ("served", rate(Outcome::is_served)),
        ("refused", rate(|outcome| matches!(outcome, Outcome::Refused(_)))),
        ("unknown", rate(|outcome| *outcome == Outcome::Unknown)),
    ];
    let step =
        round_step(series.iter().flat_map(|(_, values)| values).flatten().copied().fold(1.0, f64::max) / 4.0);
    let ticks = [0.0, 1.0, 2.0, 3.0, 4.0].map(|count| count * step);
    draw(run, "Calls a second", seconds, &series, &ticks, |value| value / ticks[4])
}

pub fn latency(run: &Run) -> String {
    let (buckets, seconds) = buckets(run);
    let percentile = |percent: usize| -> Vec<_> {
        let of = |bucket: &Vec<&Operation>| {
            let served = bucket.iter().filter(|operation| operation.outcome.is_served());
            let mut times: Vec<_> = served.map(|operation| operation.end - operation.start).collect();
            times.sort();
            times.get(times.len() * percent / 100).map(|time| time.as_secs_f64() * 1000.0)
        };
        buckets.iter().map(of).collect()
    };
    let series = [("median", percentile(50)), ("99th percentile", percentile(99))];
    let ticks = [1.0, 10.0, 100.0, 1000.0, 10_000.0];
    draw(run, "Milliseconds a served call", seconds, &series, &ticks, |value| value.log10() / 4.0)
}

/// The least of 1, 2, 5, 10, 20 and so on that is not below `least`.
fn round_step(least: f64) -> f64 {
    let mut steps = (0..).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10_f64.powi(power)));
    steps.find(|step| *step >= least).expect("the steps grow without end")
}

/// `scale` gives a value's share of the chart's height.
fn draw(
    run: &Run,
    caption: &str,
    seconds: f64,
    series: &[Series],
    ticks: &[f64],
    scale: impl Fn(f64) -> f64,
) -> String {
    let length = series[0].1.len() as f64 * seconds;
    let plot_height = HEIGHT - 2.0 * MARGIN;
    let x = |time: f64| LEFT + time / length * (WIDTH - LEFT - MARGIN);
    let y = |value: f64| HEIGHT - MARGIN - scale(value).clamp(0.0, 1.0) * plot_height;
    let mut svg = String::new();
    let mut legend = String::new();

    let mut labelled_until = 0.0;
    for record in &run.history.faults {
        let from = x(record.start.as_secs_f64());
        let to = x(record.healed.as_secs_f64());
        let name = format!("{:?}", record.fault);
        svg += &format!(
            r#"<rect x="{from:.1}" y="{MARGIN}" width="{:.1}" height="{plot_height}"><title>{name} of {}</title></rect>"#,
            to - from,
            escape(describe_target(record))
        );
        if from >= labelled_until {
            svg += &format!(r#"<text x="{from:.1}" y="{}">{name}</text>"#, MARGIN - 5.0);
            labelled_until = from + name.len() as f64 * 7.0;
        }
    }
    for &tick in ticks {
        svg += &format!(
            r#"<line x1="{LEFT}" x2="{}" y1="{2:.1}" y2="{2:.1}"/><text x="{}" y="{2:.1}" dy="4" text-anchor="end">{tick}</text>"#,
            x(length),
            LEFT - 6.0,
            y(tick)
        );
    }
    for time in (0..=length as usize).step_by(round_step(length / 12.0) as usize) {
        svg += &format!(
            r#"<text x="{:.1}" y="{}" text-anchor="middle">{time} s</text>"#,
            x(time as f64),
            HEIGHT - 4.0
        );
    }
    for ((name, values), class) in series.iter().zip(["first", "second", "third"]) {
        let mut path = String::new();
        for (index, value) in values.iter().enumerate() {
            let Some(value) = *value else { continue };
            let pen = if index > 0 && values[index - 1].is_some() { 'L' } else { 'M' };
            path += &format!("{pen}{:.1} {:.1}", x((index as f64 + 0.5) * seconds), y(value));
        }
        svg += &format!(r#"<path class="{class}" d="{path}"/>"#);
        legend += &format!(r#"<span class="{class}">{name}</span>"#);
    }
    format!(
        r#"<figure><figcaption>{caption}{legend}</figcaption><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{caption}">{svg}</svg></figure>"#
    )
}
