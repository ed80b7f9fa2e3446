//! The medians of each benchmark, side by side, and whether they reach the goal.

use super::{CLIENT_CPU, CPU, Comparison, MEMORY, P50, P99, RATE, markdown, median, rounded};
use crate::benchmark::Goal;
use crate::options::Options;

fn outcome(comparison: &Comparison<'_>) -> [String; 6] {
    let row = comparison.benchmark.row();
    let ratio = |figure| median(comparison.ratios(figure));
    let rate = ratio(RATE);
    let (judged, goal) = match row.goal {
        Goal::Rate(least) => (RATE, Some((least.to_string(), rate >= least))),
        Goal::RateAndTail(least) => {
            (RATE, Some((format!("{least}, and a lower p99"), rate >= least && ratio(P99) < 1.0)))
        }
        Goal::Latency(most) => (P50, Some((format!("{most} of its latency"), ratio(P50) <= most))),
        Goal::None => (RATE, None),
    };
    let goal = goal.map(|(goal, is_met)| format!("{goal}: {}", if is_met { "met" } else { "**missed**" }));
    let [title, peer, guarantee] = [row.title, row.peer, row.guarantee].map(str::to_owned);
    [
        title,
        peer,
        pair(comparison.medians(RATE)),
        spread(&comparison.ratios(judged)),
        goal.unwrap_or_default(),
        guarantee,
    ]
}

/// The median of the rounds' ratios, with the least and the greatest.
fn spread(ratios: &[f64]) -> String {
    let [least, greatest] =
        [f64::min, f64::max].map(|pick| ratios.iter().copied().reduce(pick).unwrap_or(f64::NAN));
    format!("{:.2} ({least:.2} to {greatest:.2})", median(ratios.iter().copied()))
}

fn change(comparison: &Comparison<'_>) -> [String; 6] {
    let [rate, cpu, p50, p99] = [RATE, CPU, P50, P99].map(|figure| spread(&comparison.ratios(figure)));
    [comparison.benchmark.row().title.to_owned(), pair(comparison.medians(RATE)), rate, cpu, p50, p99]
}

fn pair(medians: [f64; 2]) -> String {
    medians.map(rounded).join(" / ")
}

fn costs(comparison: &Comparison<'_>) -> [String; 6] {
    let [p50, p99, cpu, client, memory] =
        [P50, P99, CPU, CLIENT_CPU, MEMORY].map(|it| pair(comparison.medians(it)));
    [comparison.benchmark.row().title.to_owned(), p50, p99, cpu, client, memory]
}

pub fn write(comparisons: &[Comparison<'_>], options: &Options) -> String {
    let Options { rounds, duration, connections, value_size, keys, .. } = options;
    let (title, other, ratios) = if options.baseline.is_some() {
        let header = ["work", "a second", "ratio", "of CPU for one", "of the median", "of the p99"];
        ("the baseline", "baseline", markdown(header, comparisons.iter().map(change).collect()))
    } else {
        let header = ["work", "beside", "a second", "ratio", "goal", "durability"];
        ("the peers", "peer", markdown(header, comparisons.iter().map(outcome).collect()))
    };
    let details = ["work", "median ms", "p99 ms", "servers' CPU µs", "generator's CPU µs", "memory MiB"];
    format!(
        "## Beside {title}\n\n{connections} connections, {keys} keys, values of {value_size} bytes. Medians of \
         {rounds} rounds of {duration}, as Tiergrid / {other}. A ratio is the median of the rounds' ratios, with the \
         least and the greatest.\n\n{ratios}\n\n{}\n",
        markdown(details, comparisons.iter().map(costs).collect())
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_shows_how_far_its_rounds_lie_apart() {
        assert_eq!(spread(&[1.5, 0.9, 1.1]), "1.10 (0.90 to 1.50)");
    }
}
