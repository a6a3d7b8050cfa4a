//! Option files, key files and the journal.

use recover_config::{Options, Purpose, Settings};
use recover_crypto::{KeyName, Keys};
use recover_format::Lsn;
use recover_log::{CleanLog, LOG_FILE_NAME};
use recover_storage::Storage;

use crate::input::{Folder, parts};
use crate::journal::journal;

/// The first byte chooses: `o` for option files, `k` for a key file, or `j` for the journal.
pub fn text(input: &[u8]) -> bool {
    match input {
        [b'o', rest @ ..] => option_files(rest),
        [b'k', rest @ ..] => key_file(rest),
        [b'j', rest @ ..] => journal(rest),
        _ => false,
    }
}

/// The parts are an option file, and one that it can include as `@more.cnf`.
fn option_files(input: &[u8]) -> bool {
    let [main, included] = parts(input);
    let folder = Folder::new();
    folder.keys(None);
    folder.write("ibdata1", b"");
    // The log says which release's groups count.
    let log = Storage::default().create(&folder.path.join(LOG_FILE_NAME), None).expect("room for a file");
    CleanLog::new(Lsn(1 << 20), "Backup 10.11.19").write(&log).expect("room for a file");
    folder.write_confined("more.cnf", included);
    let mut options = Options::new(&folder.path);
    options.defaults_file = Some(folder.write_confined("main", main));
    Settings::resolve(&options, Purpose::Recover).is_ok()
}

/// The parts are the secret, if any, and the file.
fn key_file(input: &[u8]) -> bool {
    let [secret, file] = parts(input);
    let folder = Folder::new();
    let secret = if secret.is_empty() { None } else { Some(secret) };
    Keys::load(&folder.write("keys", file), secret, None)
        .is_ok_and(|keys| keys.cipher(KeyName::first(1), [0; 16]).is_ok())
}
