//! Copying a running server's ring into an archive.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use recover_crypto::{KeyProblem, Keys, Mode};
use recover_format::Lsn;
use recover_format::checksum::{crc, crc_append};
use recover_storage::Storage;

use super::write::Writer;
use crate::encryption::{LogCipher, Parameters};
use crate::frame::MAXIMUM_SIZE;
use crate::{Error, Log, MiniTransaction, Scratch, parse_mmap};

/// Most polls find little or nothing, so a read starts this small and grows while it finds log.
const FIRST_READ: u64 = 8 << 10;

pub struct Archiver {
    path: PathBuf,
    live: Log,
    keys: Arc<Keys>,
    writer: Writer,
    read_size: u64,
    /// The newest marker that is all in the archive.
    marker: Option<Lsn>,
    /// Later ones that the ring's header has named.
    seen_markers: Vec<Lsn>,
}

impl Archiver {
    /// Continues the archive in `folder`, or starts one at the checkpoint of the ring at `path`.
    pub fn new(
        storage: &Storage,
        path: &Path,
        folder: &Path,
        file_size: u64,
        keys: Arc<Keys>,
    ) -> Result<Self, Error> {
        let live = Log::open_without_key(path)?.live();
        let (writer, archive) = match Writer::resume(storage, folder, file_size)? {
            Some((writer, archive)) => (writer, Some(archive)),
            None => {
                let encryption = live
                    .header()
                    .encryption
                    .map(|parameters| Parameters { is_by_record: false, ..parameters });
                (Writer::new(storage, folder, file_size, encryption, live.newest_checkpoint()?.0), None)
            }
        };
        let seen_markers = vec![live.newest_checkpoint()?.1];
        let archiver = Self {
            path: path.to_owned(),
            live,
            keys,
            writer,
            read_size: FIRST_READ,
            marker: None,
            seen_markers,
        };
        archiver.check_continues(archive.as_ref())?;
        Ok(archiver)
    }

    /// The end of what has been copied.
    pub fn end(&self) -> Lsn {
        self.writer.end
    }

    /// The end of what is durable.
    pub fn synced(&self) -> Lsn {
        self.writer.synced
    }

    pub fn sync(&mut self) -> Result<(), Error> {
        self.writer.sync(self.marker)
    }

    /// Makes sure that the ring goes on from where `previous`, which ends where the archive does, has got to.
    fn check_continues(&self, previous: Option<&Log>) -> Result<(), Error> {
        let (live, end, path) = (&self.live, self.end(), self.path.clone());
        if live.header().encryption.is_some() != self.writer.encryption.is_some() {
            return Err(Error::EncryptionSwitched(path));
        }
        if self.needs_new_encryption() {
            self.ciphers(Mode::Cbc)?;
        }
        if live.first_lsn() > end {
            return Err(Error::Overtaken { path, archived: end, oldest: live.first_lsn() });
        }
        let Some(previous) = previous else { return Ok(()) };
        let (ours, theirs) = (previous.chain_before(end)?, live.chain_before(end)?);
        // Under another key the same records have other bytes.
        let is_comparable = previous.header().encryption == live.header().encryption;
        let agrees = ours
            .iter()
            .rev()
            .zip(theirs.iter().rev())
            .all(|(ours, theirs)| ours.start == theirs.start && (!is_comparable || ours == theirs));
        let must_reach_end = live.newest_checkpoint()?.0 < end;
        if agrees && !(must_reach_end && theirs.is_empty() && !live.has_boundary_at(end)?) {
            Ok(())
        } else {
            Err(Error::Diverged { path, archived: end })
        }
    }

    fn needs_new_encryption(&self) -> bool {
        self.live.header().encryption != self.writer.encryption
    }

    /// The ciphers of the ring and of the archive.
    fn ciphers(&self, mode: Mode) -> Result<Option<[LogCipher; 2]>, Error> {
        let cipher = |parameters| {
            LogCipher::new(parameters, &self.keys, mode).map_err(|problem| match problem {
                KeyProblem::NoKeyFile => Error::NeedsKey(self.path.clone()),
                problem => Error::Key { path: self.path.clone(), problem },
            })
        };
        let both =
            self.live.header().encryption.zip(self.writer.encryption).filter(|_| self.needs_new_encryption());
        both.map(|(live, archive)| Ok([cipher(live)?, cipher(archive)?])).transpose()
    }

    /// Copies what the server has written since the last call, or a part of it. Returns how many bytes.
    pub fn copy(&mut self) -> Result<u64, Error> {
        let start = self.end();
        let mut bytes = self.read(start)?;
        // Read after the log: the server overwrites only what precedes its checkpoint.
        self.live.refresh_header()?;
        let (checkpoint, marker) = self.live.newest_checkpoint()?;
        if bytes.is_empty() && marker >= start {
            bytes = self.read(start)?;
        }
        // Two laps on, the sequence bit is the same again.
        if checkpoint - start > self.live.capacity()
            || (bytes.is_empty() && marker >= start && !self.is_replaced())
        {
            let oldest = Lsn(checkpoint.0.saturating_sub(self.live.capacity())).max(start + 1);
            return Err(Error::Overtaken { path: self.path.clone(), archived: start, oldest });
        }
        self.writer.append(&bytes)?;
        // The header names a marker only once all of it is written, so reaching the end of the log, or going
        // far beyond it, has copied it.
        self.marker = self
            .seen_markers
            .iter()
            .copied()
            .rfind(|seen| *seen < self.end() && (bytes.is_empty() || *seen + MAXIMUM_SIZE < self.end()))
            .or(self.marker);
        self.seen_markers.retain(|seen| Some(*seen) > self.marker);
        self.seen_markers
            .extend((self.seen_markers.last().copied().max(self.marker) < Some(marker)).then_some(marker));
        if bytes.is_empty() && self.is_replaced() {
            return self.switch();
        }
        Ok(bytes.len() as u64)
    }

    /// Resizing or rebuilding the log puts a new file under its name. For a moment there may be none.
    fn is_replaced(&self) -> bool {
        self.path.metadata().is_ok_and(|metadata| Some(metadata.ino()) != self.live.inode())
    }

    fn switch(&mut self) -> Result<u64, Error> {
        // The old file is final only now.
        let rest = self.read(self.end())?;
        if !rest.is_empty() {
            return self.writer.append(&rest).map(|()| rest.len() as u64);
        }
        let old = std::mem::replace(&mut self.live, Log::open_without_key(&self.path)?.live());
        self.check_continues(Some(&old))?;
        self.copy()
    }

    /// The whole mini-transactions from `start` on, as the archive stores them.
    fn read(&mut self, start: Lsn) -> Result<Vec<u8>, Error> {
        let mut window = self.live.window(start, self.read_size)?;
        let mut end = parse_mmap(&window).last().map_or(start, |last| last.end);
        if end == start && window.is_cut_short() {
            window = self.live.window(start, MAXIMUM_SIZE)?;
            end = parse_mmap(&window).last().map_or(start, |last| last.end);
        }
        self.read_size = (2 * (end - start)).clamp(FIRST_READ, MAXIMUM_SIZE);
        let mut bytes = window.bytes()[..(end - start) as usize].to_vec();
        let ciphers = if end > start && self.needs_new_encryption() {
            self.ciphers(self.find_mode(start)?)?
        } else {
            None
        };
        let mut scratch = Scratch::default();
        for stored in parse_mmap(&window).verified_before().take_while(|stored| stored.end <= end) {
            let target = &mut bytes[(stored.start - start) as usize..(stored.end - start) as usize];
            target[stored.records().len()] = 1;
            ciphers.iter().for_each(|ciphers| encrypt_again(stored, target, ciphers, &mut scratch));
        }
        Ok(bytes)
    }

    /// Until the log has a record that is long enough to show it, either mode gives the same bytes.
    fn find_mode(&self, lsn: Lsn) -> Result<Mode, Error> {
        if let Some(parameters) =
            self.live.header().encryption.filter(|_| self.keys.mode().is_none() || !self.keys.is_confirmed(1))
        {
            self.live.find_cipher(parameters, &self.keys, lsn)?;
        }
        Ok(self.keys.mode().unwrap_or(Mode::Cbc))
    }
}

fn encrypt_again(
    stored: MiniTransaction<'_>,
    target: &mut [u8],
    [old, new]: &[LogCipher; 2],
    scratch: &mut Scratch,
) {
    let (records, trailer) = target.split_at_mut(stored.records().len());
    old.decrypt(records, stored.nonce(), &mut scratch.bodies);
    new.encrypt(records, stored.nonce(), &mut scratch.bodies);
    if let Some(sum) = trailer.last_chunk_mut() {
        *sum = crc_append(crc(records), stored.nonce()).to_be_bytes();
    }
}
