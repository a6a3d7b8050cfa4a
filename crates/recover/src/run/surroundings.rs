//! What in a directory is no concern of recovery, but would trouble a server that starts on it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use recover_config::Settings;

pub(super) fn warnings(settings: &Settings) -> Vec<String> {
    let locations = &settings.locations;
    let mut warnings = Vec::new();
    if locations.log_directory.join("ib_logfile1").exists() {
        warnings.push(
            "ib_logfile1 is from a server older than 10.5, and a server will not start until it is removed"
                .to_owned(),
        );
    }
    if settings.output().is_none() && locations.system_files.iter().any(|path| is_link(path)) {
        warnings.push(
            "the copy is made of links. Those to files that changed are now real copies, but a server would write \
             through the others to the originals; use --output or a real copy"
                .to_owned(),
        );
    }
    warnings
}

fn is_link(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|metadata| metadata.is_symlink() || metadata.nlink() > 1)
}
