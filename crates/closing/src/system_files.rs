//! A server can be given a further file for its system tablespace between a backup and its increment. The pages
//! then go to the base's last file, and the increment's note of the options does not fit the result.

use std::path::Path;

use recover_storage::{read_small_file, text_lines};

use crate::closing::Closing;
use crate::error::Result;

const OPTIONS: &str = "backup-my.cnf";

fn data_file_path(options: &[u8]) -> Option<String> {
    let lines = text_lines(options);
    let value = lines.iter().find_map(|line| line.strip_prefix(b"innodb_data_file_path="))?;
    Some(String::from_utf8_lossy(value).into_owned())
}

impl Closing<'_> {
    pub(crate) fn check_system_files(&mut self) -> Result<()> {
        let Some(newer) = self.spaces.files().read(Path::new(OPTIONS))? else { return Ok(()) };
        let own = read_small_file(&self.base.settings.locations.datadir.join(OPTIONS), 1 << 20);
        let Some((own, later)) = own.ok().and_then(|own| data_file_path(&own)).zip(data_file_path(&newer))
        else {
            return Ok(());
        };
        if own.split(';').count() < later.split(';').count() {
            let fitting = if own.contains("autoextend") { own } else { format!("{own}:autoextend") };
            let options = String::from_utf8_lossy(&newer).replace(&later, &fitting);
            self.spaces.files().set(Path::new(OPTIONS), Some(options.into_bytes()))?;
            self.warnings.push(format!(
                "the server has added a file to the system tablespace since the full backup, and the result has those \
                 pages in the old files. Start it with innodb_data_file_path={fitting}"
            ));
        }
        Ok(())
    }
}
