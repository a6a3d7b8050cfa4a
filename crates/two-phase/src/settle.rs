//! Reporting the position of the result, and bringing the binary log in line with it.

use recover_buffer_pool::BufferPool;
use recover_format::page::{BinlogPosition, ClusterPosition};
use recover_history::Base;
use recover_report::Report;
use recover_trx::TransactionSystem;

use crate::cluster::{position_after, settle_cluster};
use crate::error::Result;
use crate::ruling::Ruling;
use crate::surroundings::Surroundings;

impl Surroundings<'_> {
    /// Fills in the report, and brings the binary log and a backup's notes of it in line with the result.
    pub fn settle(
        &self,
        system: &TransactionSystem,
        ruling: &Ruling,
        pool: &BufferPool<'_>,
        report: &mut Report,
    ) -> Result<()> {
        report.warnings.extend(ruling.warnings.iter().cloned());
        let position = self.locate(system, ruling, pool)?;
        report.warnings.extend(position.warning.clone());
        if let (Some(cut), Ok(series)) = (&ruling.cut, &self.series) {
            cut.carry_out(series, self.settings, pool.spaces(), report)?;
        } else if let (true, Ok(series)) = (position.is_overtaken, &self.series) {
            // Any other may be that of the live server.
            let remedy = if series.is_in_copy {
                "move it away or run RESET MASTER before replicas connect"
            } else {
                "do not start a server on the result with that binary log"
            };
            report.warnings.push(format!(
                "the binary log, up to {}, has transactions that the recovered data lack; {remedy}",
                series.binlog.path(series.binlog.last).display()
            ));
        }
        self.update_backup_notes(&position, ruling, pool.spaces(), report)?;
        settle_cluster(self.base, system, pool.spaces(), report)?;
        self.check_start(system, position.checkpoint, report);
        (report.binlog, report.gtid_position) = (position.binlog, position.gtids);
        report.binlog_caveat = position.doubt.map(|doubt| doubt.text);
        Ok(())
    }
}

/// The positions that a recovery would report.
pub struct Preview {
    /// The position to replay from.
    pub binlog: Option<BinlogPosition>,
    /// The same point as a GTID position.
    pub gtids: Option<String>,
    /// Why it may not be exact.
    pub caveat: Option<String>,
    /// Under Galera, where the node would stand.
    pub cluster: Option<ClusterPosition>,
}

/// For a command that decides nothing. `pool` has the pages after redo.
pub fn preview_position(base: &Base, system: &TransactionSystem, pool: &BufferPool<'_>) -> Result<Preview> {
    let surroundings = Surroundings::new(base, system);
    let ruling = surroundings.decide(system)?;
    let position = surroundings.locate(system, &ruling, pool)?;
    Ok(Preview {
        cluster: position_after(system, &ruling),
        binlog: position.binlog,
        gtids: position.gtids,
        caveat: position.doubt.map(|doubt| doubt.text),
    })
}
