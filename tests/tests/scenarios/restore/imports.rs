//! `IMPORT TABLESPACE` on every side of a base, an increment, a checkpoint and a target.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use recover_tests::files::copy_datadir;
use recover_tests::on_both_servers;
use recover_tests::server::Setup;

use super::{Moment, Site, flag};

const IMPORT: &str = "IMPORT TABLESPACE";

impl Site {
    /// With a table `u`, and an export of it from before its last change.
    fn with_export(setup: Setup) -> Result<Self> {
        let mut site = Self::new(setup)?;
        site.commit("CREATE TABLE u LIKE t; INSERT INTO u SELECT * FROM t; DELETE FROM u WHERE id % 9 = 0")?;
        site.scenario.commit("FLUSH TABLES u FOR EXPORT")?;
        for file in ["u.ibd", "u.cfg"] {
            fs::copy(site.scenario.datadir().join("test").join(file), site.path(file))?;
        }
        site.commit("UNLOCK TABLES; UPDATE u SET k = -1")?;
        site.scenario.checkpoint()?;
        Ok(site)
    }

    fn discard(&mut self) -> Result<()> {
        self.scenario.commit("ALTER TABLE u DISCARD TABLESPACE")?;
        for file in ["u.ibd", "u.cfg"] {
            fs::copy(self.path(file), self.scenario.datadir().join("test").join(file))?;
        }
        Ok(())
    }

    fn import(&mut self) -> Result<Moment> {
        self.scenario.commit("ALTER TABLE u IMPORT TABLESPACE")?;
        fs::remove_file(self.scenario.datadir().join("test/u.cfg"))?;
        self.commit("UPDATE u SET c = 'after' WHERE id < 50")
    }

    /// The server is idle, so this is as good as the directory of a kill.
    pub(super) fn snapshot(&mut self, name: &str) -> Result<PathBuf> {
        self.scenario.purge()?;
        self.scenario.server().connect()?.flush_log()?;
        copy_datadir(&self.scenario.datadir(), &self.path(name))?;
        Ok(self.path(name))
    }
}

#[test]
fn the_imported_file_stays_after_a_kill() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::with_export(setup)?;
        let before = site.commit("UPDATE t SET k = 0 WHERE id = 1")?;
        site.discard()?;
        let waiting = site.snapshot("waiting")?;
        let after = site.import()?;
        site.scenario.leave_open("DELETE FROM u WHERE id > 1500")?;
        site.scenario.server().connect()?.flush_log()?;
        let killed = site.path("killed");
        copy_datadir(&site.scenario.datadir(), &killed)?;
        site.restore(&killed, &[], &after)?;

        let target = format!("--target-lsn={}", before.lsn);
        site.refuse(&killed, &[&target], "earliest reachable LSN")?;
        site.refuse(&waiting, &[&target], "earliest reachable LSN")?;
        site.run(&waiting, &[])?.exited_with(0)?;
        assert_eq!(fs::read(waiting.join("test/u.ibd"))?, fs::read(site.path("u.ibd"))?);
        Ok(())
    })
}

#[test]
fn later_log_does_not_cover_it_and_says_where_it_ends() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::with_export(setup)?;
        let archiver = site.archiver()?;
        let base = site.backup("base")?;
        site.discard()?;
        site.scenario.checkpoint()?;
        let discarded = site.backup("discarded")?;
        let after = site.import()?;
        let imported = site.backup("imported")?;
        let messages = archiver.end(rustix::process::Signal::TERM, Some(0))?;
        assert!(messages.contains("test.u") && messages.contains("coverage ends"), "{messages}");

        let archive = site.archive_flag();
        for base in [&base, &discarded] {
            let last = site.refuse(base, &[&archive], IMPORT)?.number_after("can be reached is ")?;
            let inspected = site.run(base, &["inspect", "--json", &archive])?.exited_with(0)?.json()?;
            assert_eq!(inspected["latest_reachable_lsn"], last);
            assert!(inspected["problems"][0].as_str().is_some_and(|text| text.contains(IMPORT)));
            site.run(&site.copy(base)?, &[&archive, &format!("--target-lsn={last}")])?.exited_with(0)?;
            site.run(&site.copy(base)?, &[&archive, "--skip-table=test.u"])?.exited_with(0)?;
        }
        site.restore(&imported, &[&archive], &after).map(drop)
    })
}

#[test]
fn no_increment_brings_it() -> Result<()> {
    on_both_servers(|setup| {
        let mut site = Site::with_export(setup)?;
        let full = site.backup("full")?;
        site.discard()?;
        site.import()?;
        let with_discard = site.backup("with-discard")?;
        site.refuse(&with_discard, &[], IMPORT)?;
        let early = site.increment("early", &full)?;
        site.scenario.checkpoint()?;
        let (late, later_full) = (site.increment("late", &full)?, site.backup("later-full")?);
        for increment in [early, late] {
            site.refuse(&full, &[&flag("incremental-dir", &increment)], IMPORT)?;
        }
        let moment = site.commit("UPDATE u SET k = 5 WHERE id > 1900")?;
        site.scenario.checkpoint()?;
        let increment = site.increment("increment", &later_full)?;
        site.restore(&later_full, &[&flag("incremental-dir", &increment)], &moment).map(drop)
    })
}
