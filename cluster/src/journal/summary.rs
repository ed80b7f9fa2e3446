//! Summarizes what happened to many partitions at once in a few events.

use std::collections::{BTreeMap, BTreeSet};

use tiergrid_api::{ClusterEvent, PartitionId, SpaceName};

/// Up to this many spaces get an event each.
const SPACES_MAX: usize = 4;
/// A list of partitions is cut off after this many runs of numbers.
const RANGES_MAX: usize = 16;

/// Sorted partitions as people read them: `0-3, 7`.
pub fn partition_ranges(partitions: &[PartitionId]) -> String {
    let runs = partitions.chunk_by(|before, after| before.index() + 1 == after.index());
    let mut ranges: Vec<String> = runs
        .take(RANGES_MAX + 1)
        .map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        })
        .collect();
    if let Some(beyond) = ranges.get_mut(RANGES_MAX) {
        "…".clone_into(beyond);
    }
    ranges.join(", ")
}

/// Merges the events that differ only in their time, space and partition. Each keeps the time of its first.
pub(super) fn summarize(events: Vec<ClusterEvent>) -> Vec<ClusterEvent> {
    let mut groups = BTreeMap::new();
    for event in events {
        let key = (event.kind, event.node.clone(), event.detail.clone());
        let place = event.space.clone().zip(event.partition);
        let (_, spaces): &mut (_, BTreeMap<SpaceName, BTreeSet<PartitionId>>) =
            groups.entry(key).or_insert((event, BTreeMap::new()));
        if let Some((space, partition)) = place {
            spaces.entry(space).or_default().insert(partition);
        }
    }
    let mut summaries = Vec::new();
    for (mut first, spaces) in groups.into_values() {
        first.space = None;
        first.partition = None;
        if spaces.len() > SPACES_MAX {
            let count: usize = spaces.values().map(BTreeSet::len).sum();
            let names: Vec<_> = spaces.keys().take(SPACES_MAX).map(SpaceName::as_str).collect();
            let spaces = spaces.len();
            let names = names.join(", ");
            first.detail = format!("{count} partitions of {spaces} spaces ({names}, …): {}", first.detail);
            summaries.push(first);
            continue;
        }
        for (space, partitions) in spaces {
            let mut event = first.clone().in_space(&space);
            match &Vec::from_iter(partitions)[..] {
                [only] => event.partition = Some(*only),
                all => {
                    event.detail =
                        format!("{} partitions ({}): {}", all.len(), partition_ranges(all), first.detail)
                }
            }
            summaries.push(event);
        }
    }
    summaries.sort_by_key(|event| event.time);
    summaries
}

#[cfg(test)]
mod tests {
    use tiergrid_api::ClusterEventKind;

    use super::*;

    fn details(places: impl IntoIterator<Item = (String, u16)>) -> Vec<(Option<u16>, String)> {
        let event = |(space, partition): (String, u16)| {
            ClusterEvent::new(ClusterEventKind::PrimaryChanged, "why")
                .in_partition(&space.parse().unwrap(), PartitionId(partition))
        };
        let summaries = summarize(places.into_iter().map(event).collect());
        summaries.into_iter().map(|event| (event.partition.map(|id| id.0), event.detail)).collect()
    }

    #[test]
    fn hundreds_of_partitions_or_spaces_make_one_line() {
        let of_a = (0..300).chain([400]).map(|partition| ("a".to_owned(), partition));
        assert_eq!(
            details(of_a.chain([("b".to_owned(), 7)])),
            [(None, "301 partitions (0-299, 400): why".to_owned()), (Some(7), "why".to_owned())]
        );
        assert_eq!(
            details((100..400).map(|space| (format!("s{space}"), 0))),
            [(None, "300 partitions of 300 spaces (s100, s101, s102, s103, …): why".to_owned())]
        );
        let scattered: Vec<_> = (0..500).map(|half| PartitionId(2 * half)).collect();
        assert!(partition_ranges(&scattered).ends_with("28, 30, …"));
    }
}
