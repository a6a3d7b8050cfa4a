//! Reading `my.cnf` files as the server reads them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use recover_storage::{Context, read_small_file, text_lines};

use crate::error::{Place, Result};

/// The server's own limit.
const DEEPEST_INCLUDE: usize = 10;
const MOST_FILES: usize = 1000;
const LONGEST_FILE: u64 = 1 << 20;
/// Of the options that are kept, over all files.
const MOST_ENTRIES: usize = 1000;

/// One option that the server would read.
pub(crate) struct Entry {
    pub name: &'static str,
    pub value: Vec<u8>,
    /// It was written with `skip-` or `disable-`.
    pub is_off: bool,
    /// How many entries come before it.
    pub order: usize,
    /// Such as `10.11`, if only that release reads the option's group.
    pub release: Option<String>,
    pub place: Place,
}

/// Collects the options named in `wanted`, in the order in which the server meets them. Each name comes
/// with the length of its shortest abbreviation.
pub(crate) struct Reader {
    wanted: &'static [(&'static str, usize)],
    files: usize,
    pub entries: Vec<Entry>,
    pub warnings: Vec<String>,
}

enum Group {
    Other,
    Server { release: Option<String> },
}

impl Group {
    fn new(name: &[u8]) -> Self {
        let name = String::from_utf8_lossy(name.trim_ascii()).to_ascii_lowercase();
        let is_release = |text: &str| {
            text.split('.').count() == 2 && text.split('.').all(|number| number.parse::<u8>().is_ok())
        };
        match name.split_once('-') {
            None if ["mysqld", "server", "mariadb", "mariadbd", "galera"].contains(&&*name) => {
                Self::Server { release: None }
            }
            Some(("client", "server")) => Self::Server { release: None },
            Some(("mysqld" | "mariadb" | "mariadbd", release)) if is_release(release) => {
                Self::Server { release: Some(release.to_owned()) }
            }
            _ => Self::Other,
        }
    }
}

impl Reader {
    pub(crate) fn new(wanted: &'static [(&'static str, usize)]) -> Self {
        Self { wanted, files: 0, entries: Vec::new(), warnings: Vec::new() }
    }

    pub(crate) fn read(&mut self, path: &Path, depth: usize) -> Result<()> {
        let mut group = None;
        for (line, number) in text_lines(&read_small_file(path, LONGEST_FILE)?).iter().zip(1..) {
            let place = || Place { path: path.to_owned(), line: number };
            match line.trim_ascii() {
                [] | [b'#' | b';', ..] => {}
                line if line.contains(&0) => return Err(place().refuse("it is not text")),
                [b'!', directive @ ..] => self.include(directive.trim_ascii(), &place(), depth)?,
                [b'[', rest @ ..] => {
                    let end = rest
                        .iter()
                        .position(|byte| *byte == b']')
                        .ok_or_else(|| place().refuse("the group's name has no closing bracket"))?;
                    group = Some(Group::new(&rest[..end]));
                }
                line => match &group {
                    None => return Err(place().refuse("an option comes before any group such as [mysqld]")),
                    Some(Group::Other) => {}
                    Some(Group::Server { release }) => self.option(line, release.as_deref(), place())?,
                },
            }
        }
        Ok(())
    }

    fn include(&mut self, directive: &[u8], place: &Place, depth: usize) -> Result<()> {
        let (word, name) =
            directive.split_at(directive.iter().position(u8::is_ascii_whitespace).unwrap_or(directive.len()));
        if word != b"include" && word != b"includedir" {
            return Ok(());
        }
        let name = Path::new(OsStr::from_bytes(name.trim_ascii()));
        if name.as_os_str().is_empty() {
            return Err(place.refuse("it names nothing to include"));
        }
        // The server starts from its working directory, which is not known here.
        let beside = place.path.with_file_name(name);
        let path = if beside.exists() || !name.exists() { beside } else { name.to_owned() };
        let mut paths = vec![path.clone()];
        if word == b"includedir" {
            let entries =
                std::fs::read_dir(&path).context("list", &path).map_err(|error| place.refuse(error))?;
            paths = entries
                .flatten()
                .map(|entry| entry.path())
                .filter(|path| path.extension().is_some_and(|found| found == "cnf"))
                .collect();
            paths.sort();
        }
        for path in paths {
            self.files += 1;
            if depth >= DEEPEST_INCLUDE || self.files > MOST_FILES {
                return Err(place.refuse(format_args!(
                    "includes nest deeper than {DEEPEST_INCLUDE}, or name over {MOST_FILES} files"
                )));
            }
            if path.is_file() {
                self.read(&path, depth + 1)?;
            } else {
                self.warnings.push(format!(
                    "{place} includes {}, which is missing; the server skips it too",
                    path.display()
                ));
            }
        }
        Ok(())
    }

    fn option(&mut self, line: &[u8], release: Option<&str>, place: Place) -> Result<()> {
        let (line, has_open_quote) = strip_comment(line);
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b'=').unwrap_or(line.len()));
        let name = String::from_utf8_lossy(name.trim_ascii()).to_ascii_lowercase().replace('_', "-");
        let name = ["loose-", "plugin-"]
            .iter()
            .fold(&*name, |name, prefix| name.strip_prefix(prefix).unwrap_or(name));
        let switched_off = name.strip_prefix("skip-").or(name.strip_prefix("disable-"));
        let name = switched_off.or(name.strip_prefix("enable-")).unwrap_or(name);
        let is_named = |name: &str, (known, shortest): &(&str, usize)| {
            name.len() >= *shortest && known.starts_with(name)
        };
        let Some((name, _)) = self.wanted.iter().find(|wanted| is_named(name, wanted)) else {
            let first_word = name.split([' ', '\t', ':']).next().unwrap_or_default();
            let is_misspelt = self.wanted.iter().any(|wanted| is_named(first_word, wanted));
            return if is_misspelt {
                Err(place.refuse(format_args!("{first_word} is not followed by =")))
            } else {
                Ok(())
            };
        };
        let value = value.get(1..).unwrap_or_default().trim_ascii();
        if has_open_quote && matches!(value, [b'"' | b'\'', ..]) {
            return Err(place.refuse(format_args!("the value of {name} has no closing quote")));
        }
        if self.entries.len() == MOST_ENTRIES {
            return Err(
                place.refuse(format_args!("the options that matter here are set over {MOST_ENTRIES} times"))
            );
        }
        let is_off = switched_off.is_some();
        let order = self.entries.len();
        let release = release.map(str::to_owned);
        self.entries.push(Entry { name, value: unquote(value), is_off, order, release, place });
        Ok(())
    }
}

/// The line up to a `#` outside quotes, and whether a quote is still open at its end.
fn strip_comment(line: &[u8]) -> (&[u8], bool) {
    let mut quote = None;
    let mut is_escaped = false;
    for (position, byte) in line.iter().enumerate() {
        match (byte, quote) {
            (b'#', None) => return (&line[..position], false),
            (b'"' | b'\'', None) => quote = Some(byte),
            (_, Some(open)) if byte == open && !is_escaped => quote = None,
            _ => {}
        }
        is_escaped = quote.is_some() && *byte == b'\\' && !is_escaped;
    }
    (line, quote.is_some())
}

fn unquote(value: &[u8]) -> Vec<u8> {
    let inner = match value {
        [first @ (b'"' | b'\''), inner @ .., last] if first == last => inner,
        _ => value,
    };
    let mut plain = Vec::new();
    let mut bytes = inner.iter().copied();
    while let Some(byte) = bytes.next() {
        match (byte == b'\\').then(|| bytes.next()).flatten() {
            None => plain.push(byte),
            Some(b'n') => plain.push(b'\n'),
            Some(b't') => plain.push(b'\t'),
            Some(b'r') => plain.push(b'\r'),
            Some(b'b') => plain.push(8),
            Some(b's') => plain.push(b' '),
            Some(quoted @ (b'"' | b'\'' | b'\\')) => plain.push(quoted),
            Some(other) => plain.extend([byte, other]),
        }
    }
    plain
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(files: &[(&str, &str)]) -> Result<Vec<String>, String> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("conf.d")).unwrap();
        for (name, text) in files.iter() {
            std::fs::write(folder.path().join(name), text).unwrap();
        }
        let mut reader = Reader::new(&[("innodb-undo-directory", 13)]);
        reader.read(&folder.path().join(files[0].0), 0).map_err(|error| error.to_string())?;
        Ok(reader.entries.iter().map(|entry| String::from_utf8_lossy(&entry.value).into_owned()).collect())
    }

    #[test]
    fn every_spelling_of_an_option_is_found() {
        let text = "\u{feff}# a\r\n[client]\r\ninnodb_undo_directory=no\r\n[ MySQLd ] # b\r\n; c\r\nunknown = 'x\r\n\
            innodb_undo_directory = one # d\r\nloose-innodb-undo_directory=\"t#o\"\r\n[server]\r\ninnodb_undo_dir='a\\sb\\\\c\\d'";
        assert_eq!(read(&[("my.cnf", text)]).unwrap(), ["one", "t#o", "a b\\c\\d"]);
    }

    #[test]
    fn includes_are_read_in_order_and_have_their_own_groups() {
        let set = |value| format!("[mariadb]\ninnodb-undo-directory={value}\n[client]\n");
        let main =
            "[mysqld]\n!include one.txt\n!includedir conf.d\n!include absent.cnf\ninnodb-undo-directory=4";
        let files = [
            ("my.cnf", main),
            ("one.txt", &set(1)),
            ("conf.d/b.cnf", &set(3)),
            ("conf.d/a.cnf", &set(2)),
            ("conf.d/a.old", &set(0)),
        ];
        assert_eq!(read(&files).unwrap(), ["1", "2", "3", "4"]);
    }

    #[test]
    fn an_ambiguous_line_is_named() {
        for text in [
            "\n\nport=1",
            "\n\n[mysqld",
            "[mysqld]\n\ninnodb_undo_directory='a",
            "[mysqld]\n\ninnodb_undo_directory /a",
            "\n\n!include my.cnf",
            "\n\n!includedir absent",
        ] {
            let message = read(&[("my.cnf", text)]).unwrap_err();
            assert!(message.contains("line 3 of") && message.contains("my.cnf"), "{text:?}: {message}");
        }
    }
}
