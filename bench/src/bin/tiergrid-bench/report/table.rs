//! The medians of each benchmark, side by side, and whether they reach the goal.

use super::{CLIENT_CPU, CPU, Comparison, MEMORY, P50, P99, RATE, markdown, rounded};
use crate::benchmark::Goal;
use crate::options::Options;

fn outcome(comparison: &Comparison<'_>) -> [String; 6] {
    let row = comparison.benchmark.row();
    let ratio = |figure| {
        let [ours, theirs] = comparison.medians(figure);
        ours / theirs
    };
    let rate = ratio(RATE);
    let (reached, goal) = match row.goal {
        Goal::Rate(least) => (rate, Some((least.to_string(), rate >= least))),
        Goal::RateAndTail(least) => {
            (rate, Some((format!("{least}, and a lower p99"), rate >= least && ratio(P99) < 1.0)))
        }
        Goal::Latency(most) => (ratio(P50), Some((format!("{most} of its latency"), ratio(P50) <= most))),
        Goal::None => (rate, None),
    };
    let goal = goal.map(|(goal, is_met)| format!("{goal}: {}", if is_met { "met" } else { "**missed**" }));
    let [title, peer, guarantee] = [row.title, row.peer, row.guarantee].map(str::to_owned);
    [
        title,
        peer,
        pair(comparison.medians(RATE)),
        format!("{reached:.2}"),
        goal.unwrap_or_default(),
        guarantee,
    ]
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
    let outcomes = ["work", "beside", "a second", "ratio", "goal", "durability"];
    let details = ["work", "median ms", "p99 ms", "servers' CPU µs", "generator's CPU µs", "memory MiB"];
    format!(
        "## Beside the peers\n\n{connections} connections, {keys} keys, values of {value_size} bytes. Medians of \
         {rounds} rounds of {duration}, as Tiergrid / peer.\n\n{}\n\n{}\n",
        markdown(outcomes, comparisons.iter().map(outcome).collect()),
        markdown(details, comparisons.iter().map(costs).collect())
    )
}
