//! What in a directory is no concern of recovery, but would trouble a server that starts on it.

use std::os::unix::fs::MetadataExt;

use recover_datadir::Locations;

pub(crate) fn warnings(locations: &Locations, is_in_place: bool) -> Vec<String> {
    let is_link = |path: &std::path::PathBuf| {
        path.symlink_metadata().is_ok_and(|metadata| metadata.is_symlink() || metadata.nlink() > 1)
    };
    let findings = [
        (
            locations.log_directory.join("ib_logfile1").exists(),
            "ib_logfile1 is from a server older than 10.5, and a server will not start until it is removed",
        ),
        (
            is_in_place && locations.system_files.iter().any(is_link),
            "the copy is made of links. Those to files that changed are now real copies, but a server would write \
             through the others to the originals; use --output or a real copy",
        ),
    ];
    findings.into_iter().filter(|(is_found, _)| *is_found).map(|(_, text)| text.to_owned()).collect()
}
