//! Full and incremental backups: in peace, under clients, during DDL, and while DDL waits for a lock.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};

use super::chance;
use super::contents::Name;
use super::life::Life;
use super::record::{Base, BaseKind};
use super::statements::Effect;
use crate::files::copy_directory;
use crate::server::Connection;

/// A running `mariadb-backup`. Dropping it kills the process.
struct Backup {
    child: Child,
    messages: PathBuf,
}

impl Backup {
    /// Waits until `condition` holds or the backup has ended.
    fn wait_until(&mut self, mut condition: impl FnMut(&Path) -> Result<bool>) -> Result<()> {
        while self.child.try_wait()?.is_none() && !condition(&self.messages)? {
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    /// Returns whether it has succeeded.
    fn finish(mut self) -> Result<bool> {
        Ok(self.child.wait()?.success())
    }
}

impl Drop for Backup {
    fn drop(&mut self) {
        // Both fail only when the process is already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Life {
    pub(super) fn backup(&mut self) -> Result<()> {
        let previous = self.record.bases.iter().rfind(|base| base.kind == BaseKind::Backup).cloned();
        let previous = previous.filter(|base| {
            self.record.marks[base.next_mark].setup.is_newer() == self.setup.is_newer()
                && chance(&mut self.random, 65)
        });
        let name =
            format!("{}-{}", if previous.is_some() { "increment" } else { "full" }, self.record.bases.len());
        let folder = self.record.folder.join(&name);
        let newest = previous.as_ref().map(|base| base.increments.last().unwrap_or(&base.folder).clone());
        self.note(&format!("backup {name} begins"))?;
        let (first_lsn, ddl_before) = (self.record.last_mark().lsn, self.record.ddl.len());

        let manner = self.random.u8(..8);
        let is_quiet = manner < 2;
        let has_succeeded = match manner {
            0..2 => self.start_backup(newest.as_deref())?.finish()?,
            2..4 => {
                self.release_clients(60, 40)?;
                self.start_backup(newest.as_deref())?.finish()?
            }
            4..6 => self.backup_during_ddl(newest.as_deref())?,
            _ => self.backup_while_ddl_waits(newest.as_deref())?,
        };
        if !has_succeeded {
            return self.backup_again();
        }
        self.note(&format!("backup {name} has ended"))?;
        // With holes for its zeros, it takes a fraction of the memory.
        copy_directory(&self.unfinished_backup(), &folder)?;
        fs::remove_dir_all(self.unfinished_backup())?;

        let mut base = match previous {
            Some(base) => Base { increments: [base.increments, vec![folder]].concat(), ..base },
            None => Base {
                kind: BaseKind::Backup,
                folder,
                increments: Vec::new(),
                first_lsn,
                next_mark: 0,
                equals_next_mark: false,
                overlaps_ddl: false,
                lacks_import: false,
            },
        };
        (base.next_mark, base.equals_next_mark) = (self.record.marks.len(), is_quiet);
        base.overlaps_ddl |= self.record.ddl.len() > ddl_before;
        self.record.bases.push(base);
        self.is_marked = false;
        self.end_traffic()
    }

    /// `mariadb-backup` can copy a file twice, and then give up, if a table is created while it walks their list.
    fn backup_again(&mut self) -> Result<()> {
        self.record.failed_backups += 1;
        let messages = self.backup_messages();
        ensure!(self.record.failed_backups < 5, "mariadb-backup keeps failing; see {}", messages.display());
        self.note("it has failed, and another is taken")?;
        fs::remove_dir_all(self.unfinished_backup())?;
        self.is_marked = false;
        self.end_traffic()?;
        // It also fails for as long as its log has the move of a `DATA DIRECTORY` table to another schema.
        self.control.checkpoint()?;
        self.backup()
    }

    fn backup_messages(&self) -> PathBuf {
        self.record.folder.join(format!("backup-{}.messages", self.record.bases.len()))
    }

    fn unfinished_backup(&self) -> PathBuf {
        self.record.folder.join("unfinished-backup")
    }

    fn start_backup(&self, previous: Option<&Path>) -> Result<Backup> {
        let messages = self.backup_messages();
        let mut command = self.setup.installation().program("mariadb-backup")?;
        command.args(["--no-defaults", "--backup", "--user=root", "--skip-ssl", "--log-copy-interval=50"]);
        command.arg("--socket").arg(self.server.socket()).arg("--target-dir").arg(self.unfinished_backup());
        command.args(previous.map(|previous| format!("--incremental-basedir={}", previous.display())));
        let child = command.stdout(Stdio::null()).stderr(File::create(&messages)?).spawn()?;
        Ok(Backup { child, messages })
    }

    fn backup_during_ddl(&mut self, previous: Option<&Path>) -> Result<bool> {
        let statements = self.draw(|author| author.logged())?;
        self.release_clients(60, 40)?;
        let mut backup = self.start_backup(previous)?;
        // It prints two lines for each file.
        let lines = self.random.usize(8..60);
        backup.wait_until(|messages| Ok(fs::read(messages)?.split(|byte| *byte == b'\n').count() > lines))?;
        for sql in statements {
            self.run(&sql)?;
            if sql.effect == Effect::Ddl {
                self.let_archiver_look()?;
            }
        }
        backup.finish()
    }

    fn backup_while_ddl_waits(&mut self, previous: Option<&Path>) -> Result<bool> {
        let Some((table, sql)) = self.draw(|author| author.long_alter())? else {
            return self.backup_during_ddl(previous);
        };
        let start = self.lsn()?;
        self.note(&format!("LSN {start}, waiting for its last lock: {sql}"))?;
        let (mut first_reader, second_reader) = (self.server.connect()?, self.server.connect()?);
        first_reader.run(&hold(&table))?;
        // The ALTER takes an exclusive lock at its start and at its end. A reader that queues behind the first
        // of those gets in between.
        let alter = in_background(self.server.connect()?, sql);
        self.wait_for_lock("ALTER", &alter)?;
        let second_reader = in_background(second_reader, hold(&table));
        self.wait_for_lock("SELECT", &second_reader)?;
        first_reader.run("COMMIT")?;
        let mut second_reader = join(second_reader)?;
        self.wait_for_lock("ALTER", &alter)?;

        self.clients.allow(40, 40, Vec::new());
        let mut backup = self.start_backup(previous)?;
        // Some kinds of ALTER make the backup wait in turn.
        backup.wait_until(|_| is_waiting(&mut self.control, "BACKUP STAGE"))?;
        second_reader.run("COMMIT")?;
        join(alter)?;
        let end = self.lsn()?;
        self.record.ddl.push(start..end);
        self.let_archiver_look()?;
        backup.finish()
    }

    /// Waits until the statement that begins with `verb` waits for a lock, or has ended.
    fn wait_for_lock(&mut self, verb: &str, thread: &JoinHandle<Result<Connection>>) -> Result<()> {
        self.server
            .wait_until("a lock wait", |_| Ok(thread.is_finished() || is_waiting(&mut self.control, verb)?))
    }
}

fn hold(table: &Name) -> String {
    format!("BEGIN; SELECT 1 FROM {table} LIMIT 1")
}

fn is_waiting(connection: &mut Connection, verb: &str) -> Result<bool> {
    let query = format!(
        "SELECT 1 FROM information_schema.processlist WHERE info LIKE '%{verb}%' AND state LIKE 'Waiting for%lock'"
    );
    Ok(!connection.rows(&query)?.is_empty())
}

fn in_background(mut connection: Connection, sql: String) -> JoinHandle<Result<Connection>> {
    std::thread::spawn(move || connection.run(&sql).map(|()| connection))
}

fn join(thread: JoinHandle<Result<Connection>>) -> Result<Connection> {
    thread.join().map_err(|_| anyhow!("a client panicked"))?
}
