//! Whether what we refuse, or report as harm, is what the server runs into as well.

use std::collections::BTreeMap;
use std::path::Path;

use crate::binary::Problem;

/// Causes that the server's errors give without a file. Each is its words, and words from our message.
const WITHOUT_FILE: &[(&str, &str)] = &[
    ("Missing FILE_CHECKPOINT", "FILE_CHECKPOINT"),
    ("is in the future", "newer than the log"),
    ("Obtaining redo log encryption key", "encrypted"),
    ("Plugin 'file_key_management' init function returned error", "key file"),
    ("Invalid flags", "ibdata1"),
];

/// The names of InnoDB's files in a text, without their folders.
fn files_in(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|letter: char| !letter.is_alphanumeric() && !"_.#@-".contains(letter));
    words.map(|word| word.trim_end_matches('.')).filter(|word| {
        let is_numbered =
            |start| word.strip_prefix(start).is_some_and(|rest: &str| rest.parse::<u32>().is_ok());
        word.ends_with(".ibd") || ["ibdata", "ib_logfile", "undo"].into_iter().any(is_numbered)
    })
}

/// The number after each "tablespace".
fn tablespaces_in(text: &str) -> Vec<u32> {
    let text = text.to_lowercase();
    let number = |rest: &str| rest.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok();
    text.split("tablespace ").skip(1).filter_map(number).collect()
}

fn complaints(error_log: &str) -> String {
    let lines =
        error_log.lines().filter(|line| line.contains("[ERROR]") || line.contains("[Warning] InnoDB"));
    lines.collect::<Vec<_>>().join("\n")
}

/// Whether the server complains of the file or the tablespace that `message` names first. Later ones may be
/// part of our advice.
pub(super) fn is_shared_cause(message: &str, error_log: &str) -> bool {
    let theirs = complaints(error_log);
    files_in(message).next().is_some_and(|ours| files_in(&theirs).any(|file| file == ours))
        || tablespaces_in(message).first().is_some_and(|ours| tablespaces_in(&theirs).contains(ours))
        || WITHOUT_FILE.iter().any(|(servers, ours)| theirs.contains(servers) && message.contains(ours))
}

/// Whether the server complains of the problem's file.
pub(super) fn is_logged(problem: &Problem, error_log: &str) -> bool {
    let name = problem.file.as_deref().and_then(|file| Path::new(file).file_name()?.to_str());
    name.is_some_and(|name| complaints(error_log).contains(name))
}

/// What a running server shows of its own result.
pub(super) struct Evidence<'a> {
    pub datadir: &'a Path,
    pub error_log: &'a str,
    /// By statement.
    pub answers: &'a BTreeMap<String, String>,
    /// The names in `SYS_TABLES`.
    pub dictionary: &'a [String],
}

impl Evidence<'_> {
    pub(super) fn shows(&self, problem: &Problem) -> bool {
        !problem.prevents_start
            && (is_logged(problem, self.error_log)
                || problem.table.as_deref().is_some_and(|table| self.cannot_read(table))
                || problem.file.as_deref().is_some_and(|file| self.is_unmatched(Path::new(file))))
    }

    fn cannot_read(&self, table: &str) -> bool {
        let quoted = format!(" `{}` ", table.replacen('.', "`.`", 1));
        let mut answers = self.answers.iter().filter(|(sql, _)| sql.contains(&quoted));
        answers.any(|(_, answer)| answer.starts_with("error") || answer.contains("check error"))
    }

    /// Whether only one of the directory and the dictionary has the table of an `.ibd` file.
    fn is_unmatched(&self, file: &Path) -> bool {
        let (Some(schema), Some(name)) = (file.parent().and_then(Path::file_name), file.file_name()) else {
            return false;
        };
        let file = Path::new(schema).join(name);
        let is_known = self.dictionary.iter().any(|table| Path::new(table) == file.with_extension(""));
        file.extension().is_some_and(|extension| extension == "ibd")
            && is_known != self.datadir.join(&file).exists()
    }
}

#[test]
fn a_failed_start_excuses_only_the_same_cause() {
    let log = "[Note] InnoDB: Opened ./ibdata1\n[ERROR] InnoDB: Tablespace 5 was not found at ./test/t1.ibd.";
    assert!(is_shared_cause("test/t1.ibd is encrypted", log));
    assert!(is_shared_cause("test/t2.ibd (tablespace 5) is missing", log));
    assert!(!is_shared_cause("test/t2.ibd (tablespace 6) is missing. Its id is in test/t1.ibd", log));
    assert!(!is_shared_cause("ibdata1, page 4 of tablespace 0: its checksum is wrong", log));
    assert!(!is_shared_cause("out of memory", log));
}
