//! Tests Tiergrid from the outside: faults under traffic, and checks of what the clients saw.
//!
//! As in etcd's robustness tests, data flows one way: the traffic and the faults write a history, the checks read only
//! that, and the report reads both. Each module imports only from the rows above its own.
//!
//! | module | job | feature |
//! | --- | --- | --- |
//! | [`history`], [`wait`] | the record of operations and faults; polling | |
//! | `checks` | pure functions from a history to verdicts | `checks` |
//! | [`scenario`] | which faults meet which workloads on which cluster | |
//! | [`plan`] | the schedule of faults that a scenario and a seed give | |
//! | [`http`] | single requests, and what their replies prove | |
//! | [`cluster`] | the nodes as clients see them, behind the trait [`cluster::Node`] | |
//! | [`traffic`] | the workloads | |
//! | `testbed` | nodes in Docker containers | `faults` |
//! | `faults`, `old_client` | fault injection; the old release's command line | `faults` |
//! | `run` | one plan, from a fresh cluster to its verdicts | `faults` |
//! | `report` | the terminal's lines, the HTML page, and the files of a failure | `faults` |
//! | `suite` | all the runs of one command | `faults` |

#[cfg(feature = "checks")]
pub mod checks;
pub mod cluster;
#[cfg(feature = "faults")]
mod faults;
pub mod history;
pub mod http;
#[cfg(feature = "faults")]
mod old_client;
pub mod plan;
#[cfg(feature = "faults")]
mod report;
#[cfg(feature = "faults")]
mod run;
pub mod scenario;
#[cfg(feature = "faults")]
pub mod suite;
#[cfg(feature = "faults")]
pub mod testbed;
pub mod traffic;
pub mod wait;
