//! Noticing what is wrong, and saying so.
//!
//! Every node probes its [peers] and looks at itself twice a second, with or without a coordinator. What it finds is its
//! list of [findings], and each change to that list is an event of its journal. The cluster's health is the [verdict]
//! of whichever node is asked, from the findings and reports of all.

mod findings;
mod peers;
mod verdict;

pub(super) use self::findings::Findings;
pub(super) use self::peers::{About, Peers};
