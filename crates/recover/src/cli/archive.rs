//! `recover archive`.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use indicatif::HumanBytes;
use recover::archive::{ArchiveOptions, ArchiveStatus, archive};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::failure::Failure;
use crate::flags::ArchiveFlags;
use crate::print;

const BETWEEN_LINES: Duration = Duration::from_secs(10);

fn describe(status: ArchiveStatus) -> String {
    let lag = HumanBytes(status.lag_bytes);
    let backlog = HumanBytes(status.largest_backlog_bytes);
    format!("archived up to LSN {}; lag {lag}, largest backlog {backlog}", status.archived_lsn)
}

pub(crate) fn run(flags: &ArchiveFlags) -> Result<u8, Failure> {
    crate::meter::start_tracing(&flags.common);
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stop))
            .map_err(|error| Failure::of_system(format!("cannot handle signals: {error}")))?;
    }
    let mut options = ArchiveOptions::new(flags.common.options(), &flags.to);
    options.file_size = flags.file_size;
    let mut last_line = None::<Instant>;
    let mut last_lsn = None;
    let mut repaired = 0;
    let mut report = |status: ArchiveStatus| {
        let bytes = status.repaired_bytes - std::mem::replace(&mut repaired, status.repaired_bytes);
        if bytes > 0 {
            let _ = writeln!(
                std::io::stderr(),
                "warning: repaired the archive: it held {bytes} bytes of log that the server never wrote there. \
                 Repeat any restore that was made from it"
            );
        }
        let has_news = last_lsn != Some(status.archived_lsn);
        if !flags.common.quiet
            && has_news
            && (flags.common.verbose > 0 || last_line.is_none_or(|last| last.elapsed() >= BETWEEN_LINES))
        {
            (last_line, last_lsn) = (Some(Instant::now()), Some(status.archived_lsn));
            let _ = writeln!(std::io::stderr(), "{}", describe(status));
        }
    };
    let status = archive(&options, &stop, &mut report)?;
    if flags.common.json { print::json(&status) } else { print::lines(&[describe(status)]) }.map(|()| 0)
}
