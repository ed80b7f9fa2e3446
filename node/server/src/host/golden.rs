//! The files that say whose a replica's directory is.

use tiergrid_cluster::files;

use super::registry::Registration;
use super::replica_dir::{Marker, Released};

#[test]
fn the_files_keep_their_form() {
    tiergrid_golden::check("host", &[], |samples| {
        samples.json_file::<Marker>("replica.json", files::load, files::save);
        samples.json_file::<Released>("released.json", files::load, files::save);
        samples.json_file::<Registration>("registration", files::load, files::save);
    });
}
