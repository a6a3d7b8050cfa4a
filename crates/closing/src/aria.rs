//! What a server needs of Aria to start: its control file, its log, and the tables of grants. The server
//! recovers Aria itself. Integers are little-endian.
//!
//! | Offset in `aria_log_control` | Content |
//! |---|---|
//! | 0 | `fe fe 0c`, a version, an id (16) |
//! | 20, 22 | The sizes of the first and of the second part (2 each). The first ends with its CRC-32 |
//! | Second part | The CRC-32 of its rest; the checkpoint's log number (3) and offset (4); the last log's number (4) |

use std::path::{Path, PathBuf};

use crc_fast::{CrcAlgorithm, checksum};
use recover_report::Problem;
use recover_schema::frm;

use crate::closing::Closing;
use crate::error::Result;

const CONTROL: &str = "aria_log_control";
const CONTROL_MAGIC: &[u8] = b"\xfe\xfe\x0c";
const LOG_MAGIC: &[u8] = b"\xfe\xfe\x0b\x01MARIALOG";
const LOG_PAGE_SIZE: u64 = 8192;
const INDEX_MAGIC: &[u8] = b"\xfe\xfe\x09\x03";
/// Offsets in the second part.
const CHECKPOINT_LOG: usize = 4;
const CHECKPOINT_OFFSET: usize = 7;
const LAST_LOG: usize = 11;
/// Offsets in the header of a table's index file, whose numbers are big-endian.
const OPEN_COUNT: usize = 24;
const INDEX_LENGTH: usize = 89;
const DATA_LENGTH: usize = 97;
/// No server starts without these tables of the schema `mysql`.
const GRANT_TABLES: [&str; 4] = ["db", "global_priv", "proxies_priv", "roles_mapping"];

fn crc(bytes: &[u8]) -> [u8; 4] {
    (checksum(CrcAlgorithm::Crc32IsoHdlc, bytes) as u32).to_le_bytes()
}

fn number(bytes: &[u8]) -> u32 {
    bytes.iter().rfold(0, |number, byte| number << 8 | u32::from(*byte))
}

struct Control {
    first_part: Vec<u8>,
    second_part: Vec<u8>,
}

impl Control {
    fn parse(bytes: &[u8]) -> Option<Self> {
        let size = |at: usize| Some(number(bytes.get(at..at + 2)?) as usize);
        let (first, second) = bytes.split_at_checked(size(20)?)?;
        let (covered, sum) = first.split_last_chunk()?;
        let is_whole = bytes.starts_with(CONTROL_MAGIC)
            && crc(covered) == *sum
            && second.len() == size(22)?
            && second.len() >= LAST_LOG + 4
            && crc(&second[4..]) == second[..4];
        is_whole.then(|| Self { first_part: first.to_vec(), second_part: second.to_vec() })
    }

    fn field(&self, offset: usize, size: usize) -> u32 {
        number(&self.second_part[offset..offset + size])
    }

    fn with_last_log(mut self, last: u32) -> Vec<u8> {
        self.second_part[LAST_LOG..LAST_LOG + 4].copy_from_slice(&last.to_le_bytes());
        let sum = crc(&self.second_part[4..]);
        self.second_part[..4].copy_from_slice(&sum);
        [self.first_part, self.second_part].concat()
    }
}

fn log_file(folder: &Path, number: u32) -> PathBuf {
    folder.join(format!("aria_log.{number:08}"))
}

impl Closing<'_> {
    pub(crate) fn check_aria(&mut self) -> Result<()> {
        let settings = &self.base.settings;
        let is_backup = self.base.is_backup();
        let folder =
            if is_backup { Some(&settings.locations.datadir) } else { settings.aria_log_directory.as_ref() };
        if let Some(folder) = folder {
            self.check_aria_log(folder)?;
        }
        self.check_system_tables()
    }

    fn check_aria_log(&mut self, folder: &Path) -> Result<()> {
        let path = folder.join(CONTROL);
        // Without one, the server starts a new log.
        let Some((_, bytes)) = self.spaces.files().read_start(&path, 1024)? else { return Ok(()) };
        let Some(control) = Control::parse(&bytes) else {
            self.add_log_problem(&path, "is empty or damaged").prevents_start = true;
            return Ok(());
        };
        let first = control.field(CHECKPOINT_LOG, 3);
        let offset = control.field(CHECKPOINT_OFFSET, 4);
        let mut last = control.field(LAST_LOG, 4);
        if self.base.is_backup() {
            // The control file is copied first, and so knows of no log that was begun during the backup.
            while last < u32::MAX && self.spaces.files().read_start(&log_file(folder, last + 1), 0)?.is_some()
            {
                last += 1;
            }
            self.spaces.files().set(&path, Some(control.with_last_log(last)))?;
        }
        for number in (first.max(1)..=last).rev() {
            let path = log_file(folder, number);
            let Some((length, start)) = self.spaces.files().read_start(&path, LOG_MAGIC.len())? else {
                // The server takes it for one that was removed on purpose, and starts.
                let path = self.show(&path);
                self.warnings
                    .push(format!("{path} is missing, so Aria's tables may lack their last changes"));
                break;
            };
            let needed = if number == first { u64::from(offset).max(LOG_PAGE_SIZE) } else { LOG_PAGE_SIZE };
            if length < needed {
                self.add_log_problem(&path, "is cut short").prevents_start = true;
            } else if start != LOG_MAGIC {
                self.add_log_problem(&path, "has no header");
            }
        }
        Ok(())
    }

    fn add_log_problem(&mut self, path: &Path, harm: &str) -> &mut Problem {
        let remedy = format!(
            "Move {CONTROL} and all aria_log.* files out of the directory. The server then starts a new log; \
             Aria's tables, which include the grants, may lose their last changes, so run CHECK TABLE on them"
        );
        let problem = self.problem(None, path, format!("this file of Aria's log {harm}"), remedy);
        self.problems.push_mut(problem)
    }

    fn check_system_tables(&mut self) -> Result<()> {
        let mut harms = Vec::new();
        for (name, path) in self.spaces.files().list("MAI")? {
            if name.to_string().starts_with("mysql/") && !self.starts_with(&path, INDEX_MAGIC)? {
                harms.push((path, "has no header"));
            } else if name.to_string().starts_with("mysql/") {
                harms.extend(self.find_cut_file(&path)?.map(|path| (path, "is cut short")));
            }
        }
        for table in GRANT_TABLES {
            let path = |extension| Path::new("mysql").join(table).with_extension(extension);
            let has = |extension| {
                Ok::<_, crate::error::Error>(self.spaces.files().read_start(&path(extension), 0)?.is_some())
            };
            let definition = self.spaces.files().read_start(&path("frm"), 64)?;
            if let Some(harm) = definition.and_then(|(length, start)| frm::harm(length, &start)) {
                harms.push((path("frm"), harm));
            } else if has("MAI")? && !has("MAD")? {
                harms.push((path("MAD"), "is missing"));
            } else if has("MAD")? && !has("MAI")? {
                harms.push((path("MAI"), "is missing"));
            } else if table == "db" && !has("frm")? {
                harms.push((path("frm"), "is missing"));
            }
        }
        for (path, harm) in harms {
            let table = path.file_stem().unwrap_or_default().to_string_lossy();
            let remedy = format!(
                "Put mysql/{table}.frm, .MAI and .MAD back from a backup, or from a new installation of the same \
                 release. Until then, a server started with --skip-grant-tables gives access to the data"
            );
            let problem = format!("{} {harm}", self.show(&path));
            let mut problem = self.problem(Some(&format!("mysql/{table}")), &path, problem, remedy);
            problem.prevents_start = GRANT_TABLES.contains(&&*table);
            self.problems.push(problem);
        }
        Ok(())
    }

    /// The file of a table that is shorter than the header of its `index` file says.
    fn find_cut_file(&self, index: &Path) -> Result<Option<PathBuf>> {
        let Some((_, header)) = self.spaces.files().read_start(index, DATA_LENGTH + 8)? else {
            return Ok(None);
        };
        // Aria's log may yet extend the files of a table that was being written.
        let was_open = header.get(OPEN_COUNT..OPEN_COUNT + 2) != Some(&[0, 0]);
        for (path, offset) in [(index.to_owned(), INDEX_LENGTH), (index.with_extension("MAD"), DATA_LENGTH)] {
            let declared = header.get(offset..).and_then(|rest| rest.first_chunk().copied());
            let declared = declared.map_or(u64::MAX, u64::from_be_bytes);
            let needed = if was_open { declared.min(1) } else { declared };
            if self.spaces.files().read_start(&path, 0)?.is_some_and(|(length, _)| length < needed) {
                return Ok(Some(path));
            }
        }
        Ok(None)
    }

    fn starts_with(&self, path: &Path, magic: &[u8]) -> Result<bool> {
        Ok(self.spaces.files().read_start(path, magic.len())?.is_some_and(|(_, start)| start == magic))
    }
}
