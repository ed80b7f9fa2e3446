//! How the cost of an operation on three nodes changes with ten times the entries, partitions or connections.

use anyhow::Result;
use tiergrid_bench::workload::Mix;

use crate::options::Options;
use crate::report::{Report, markdown, median, rounded};
use crate::systems::tiergrid::ClusterSpec;
use crate::systems::{Sample, System};

pub async fn run(options: &Options, report: &mut Report) -> Result<()> {
    let spec = ClusterSpec::THREE;
    let mix = options.writes();
    let mut rows = Vec::new();
    for (change, spec, mix) in [
        ("nothing", spec, mix),
        ("entries", spec, Mix { keys: 10 * mix.keys, ..mix }),
        ("partitions", ClusterSpec { partitions: 10 * spec.partitions, ..spec }, mix),
        ("connections", spec, Mix { connections: 10 * mix.connections, ..mix }),
    ] {
        let grid = super::peers::warm_grid(options, spec, mix).await?;
        let mut cells = Vec::new();
        for mix in [Mix { read_percent: 100, ..mix }, mix] {
            let mut samples = Vec::new();
            for _ in 0..options.rounds {
                samples.push(grid.measure(mix, options).await?);
            }
            let of = |figure: fn(&Sample) -> f64| rounded(median(samples.iter().map(figure)));
            cells.extend([of(|sample| sample.figures.per_second), of(|sample| sample.server_micros)]);
        }
        rows.push(std::array::from_fn(|at| if at == 0 { change.to_owned() } else { cells[at - 1].clone() }));
    }
    let header = ["ten times the", "reads a second", "CPU µs a read", "writes a second", "CPU µs a write"];
    report.note("Scaling", format!("Three nodes.\n\n{}", markdown(header, rows)));
    Ok(())
}
