//! Encryption with `file_key_management`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use recover_tests::archiver::Archiver;
use recover_tests::files::{list_files, target_directory};
use recover_tests::server::Setup;
use recover_tests::{Crash, Scenario, on_both_servers};
use rustix::process::{Resource, Rlimit};

use crate::layouts::{change, crash_with, create, judge};

const KEY_1: &str = "a1b2c3d4e5f60718293a4b5c6d7e8f90";
const KEY_2: &str = "00112233445566778899aabbccddeeff0011223344556677";
const KEY_9: &str = "ffeeddccbbaa99887766554433221100ffeeddccbbaa99887766554433221101";
/// Every table has rows with this in them.
pub(crate) const PLAIN_TEXT: &[u8] = b"vvvvvvvvvvvvvvvvvvvvvvvvvvvvvvvv";
const EVERYTHING: [&str; 4] = [
    "--innodb-encrypt-log=ON",
    "--innodb-encrypt-tables=ON",
    "--innodb-encryption-threads=1",
    "--innodb-undo-tablespaces=2",
];

/// At a path that stays the same, because fresh data directories are cached by their options.
pub(crate) fn key_file(name: &str, text: &str) -> Result<PathBuf> {
    let file = tempfile::NamedTempFile::new_in(target_directory())?;
    fs::write(&file, text)?;
    let path = target_directory().join(format!("test-keys-{name}"));
    file.persist(&path)?;
    Ok(path)
}

pub(crate) fn key_flag(path: &Path) -> String {
    format!("--file-key-management-filename={}", path.display())
}

/// The setup with the keys, and the flag that names them.
pub(crate) fn with_keys(setup: &Setup, mode: &str) -> Result<(Setup, String)> {
    let flag = key_flag(&key_file("right", &format!("# keys\n1;{KEY_1}\n2;{KEY_2}\n9;{KEY_9}\n"))?);
    let mode = format!("--file-key-management-encryption-algorithm={mode}");
    Ok((setup.with_plugins(&["file_key_management"])?.with(&[&flag, &mode]), flag))
}

pub(crate) fn files_with(folder: &Path, needle: &[u8]) -> Result<Vec<PathBuf>> {
    let has_needle = |name: &PathBuf| {
        fs::read(folder.join(name))
            .is_ok_and(|bytes| bytes.windows(needle.len()).any(|window| window == needle))
    };
    Ok(list_files(folder)?.into_iter().filter(has_needle).collect())
}

/// Waits until the system and undo tablespaces are encrypted, then crashes with work on several kinds of table.
fn crash_encrypted(setup: &Setup, options: &[&str]) -> Result<Crash> {
    let mut scenario = Scenario::on(
        setup
            .with(&EVERYTHING)
            .with(&["--innodb-log-file-size=32M", "--innodb-encryption-rotation-iops=100000"]),
    )?;
    scenario.server().wait_until("key rotation", |server| {
        let sql = "SELECT COUNT(*) >= 3 AND SUM(min_key_version = 0 OR rotating_or_flushing) = 0 AND MIN(space) = 0 FROM information_schema.innodb_tablespaces_encryption";
        Ok(server.connect()?.value(sql)? == "1")
    })?;
    let names: Vec<_> = (0..options.len()).map(|number| format!("t{number}")).collect();
    names.iter().zip(options).try_for_each(|(name, options)| scenario.commit(&create(name, options)))?;
    scenario.checkpoint()?;
    change(&mut scenario, &names)?;
    scenario.crash()
}

#[test]
fn everything_encrypted_in_both_modes_and_layouts() -> Result<()> {
    on_both_servers(|setup| {
        let cases = if setup.is_newer() {
            [("aes_cbc", "crc32"), ("aes_ctr", "full_crc32")]
        } else {
            [("aes_cbc", "full_crc32"), ("aes_ctr", "crc32")]
        };
        for (mode, layout) in cases {
            let (setup, flag) =
                with_keys(&setup.with(&[format!("--innodb-checksum-algorithm={layout}")]), mode)?;
            let tables =
                ["", "ENCRYPTION_KEY_ID=2 KEY_BLOCK_SIZE=4", "ENCRYPTION_KEY_ID=9 PAGE_COMPRESSED=1"];
            // The mode is not told.
            let crash = crash_encrypted(&setup, &tables)?.with_flags(&[&flag]);
            judge(&crash)?;
            assert_eq!(files_with(&crash.path("ours"), PLAIN_TEXT)?, Vec::<PathBuf>::new());
            assert_eq!(files_with(&crash.path("ours"), KEY_1.as_bytes())?, Vec::<PathBuf>::new());
        }
        Ok(())
    })
}

#[test]
fn a_missing_or_wrong_key_is_refused() -> Result<()> {
    let (setup, right) = with_keys(&Setup::small()?, "aes_cbc")?;
    let only_tables = crash_with(setup.clone(), &["ENCRYPTED=YES ENCRYPTION_KEY_ID=2", "ENCRYPTED=NO"])?;
    let only_log = crash_with(setup.with(&["--innodb-encrypt-log=ON"]), &[""])?;
    let wrong = key_flag(&key_file("wrong", &format!("1;{KEY_2}\n2;{KEY_1}\n"))?);
    let missing = key_flag(&key_file("missing", &format!("7;{KEY_1}\n"))?);
    for (crash, file, key) in [(only_tables, "t0.ibd", 2), (only_log, "ib_logfile0", 1)] {
        for (flags, expected) in [
            (vec![], "is encrypted. Name the server's key file".to_owned()),
            (vec![&*wrong], format!("cannot be decrypted with key {key}")),
            (vec![&*missing], format!("is encrypted with key {key}, which is not in the key file")),
            (
                vec![&*right, "--file_key_management_encryption_algorithm=aes_ctr"],
                "cannot be decrypted".to_owned(),
            ),
        ] {
            let message = crash.refusal(&flags)?.stderr;
            assert!(message.contains(&format!("{file} {expected}")) && !message.contains(KEY_1), "{message}");
        }
        judge(&crash.with_flags(&[&right]))?;
    }
    Ok(())
}

#[test]
fn a_table_that_exists_only_in_the_log_needs_evidence_or_a_flag() -> Result<()> {
    let (setup, right) = with_keys(&Setup::small()?, "aes_ctr")?;
    let mut scenario = Scenario::on(setup)?;
    scenario.commit(&create("witness", "ENCRYPTED=YES ENCRYPTION_KEY_ID=9"))?;
    let mut scenario = scenario.record()?;
    scenario.commit(&create("fresh", "ENCRYPTED=YES ENCRYPTION_KEY_ID=9"))?;
    change(&mut scenario, &["fresh"])?;
    let recording = scenario.crash_recorded()?;
    let crash = recording.unflushed;
    fs::copy(recording.killed.datadir().join("test/fresh.frm"), crash.datadir().join("test/fresh.frm"))?;
    let wrong = key_flag(&key_file("wrong-9", &format!("1;{KEY_1}\n9;{KEY_2}\n"))?);
    let mode = "--file-key-management-encryption-algorithm=aes_ctr";
    assert!(crash.refusal(&[&wrong, mode])?.stderr.contains("witness.ibd cannot be decrypted"));
    judge(&crash.duplicate()?.with_flags(&[&right]))?;

    fs::remove_file(crash.datadir().join("test/witness.ibd"))?;
    assert!(crash.refusal(&[&right])?.stderr.contains("nothing in the directory shows how"));
    // The witness is listed as missing.
    let report = crash.run(&crash.copy("told")?, &[&right, mode, "--json"])?.exited_with(4)?.report()?;
    assert!(report.warnings.iter().any(|warning| warning.contains("key 9")), "{report:?}");
    Ok(())
}

#[test]
fn an_encrypted_key_file_named_by_an_option_file() -> Result<()> {
    let (setup, _) = with_keys(&Setup::small()?, "aes_cbc")?;
    let crash = crash_with(setup, &["ENCRYPTED=YES ENCRYPTION_KEY_ID=2"])?;
    let (plain, encrypted, secret) = (crash.path("keys.txt"), crash.path("keys.enc"), crash.path("secret"));
    fs::write(&plain, format!("\u{feff}1;{KEY_1}\r\n2;{KEY_2} # tables\r\n"))?;
    fs::write(&secret, "open sesame\r\n")?;
    let mut openssl = Command::new("openssl");
    openssl
        .args(["enc", "-aes-256-cbc", "-md", "sha1", "-k", "open sesame", "-in"])
        .arg(&plain)
        .arg("-out")
        .arg(&encrypted);
    ensure!(openssl.output()?.status.success(), "{openssl:?} failed");
    assert!(crash.refusal(&[&key_flag(&encrypted)])?.stderr.contains("--file-key-management-filekey"));
    assert!(
        crash
            .refusal(&[&key_flag(&encrypted), "--file-key-management-filekey=other"])?
            .stderr
            .contains("with that secret")
    );
    let options = crash.path("my.cnf");
    let text = format!(
        "[mariadb]\nloose_file_key_management_filename={}\nfile-key-management-filekey = 'FILE:{}'\n",
        encrypted.display(),
        secret.display()
    );
    fs::write(&options, text)?;
    judge(&crash.with_flags(&[&format!("--defaults-file={}", options.display())]))
}

#[test]
fn the_older_log_encryption() -> Result<()> {
    // Reading this format, current servers use up an ordinary stack within a few thousand records.
    let stack = rustix::process::getrlimit(Resource::Stack);
    rustix::process::setrlimit(
        Resource::Stack,
        Rlimit { current: Some(stack.maximum.unwrap_or(u64::MAX).min(1 << 30)), ..stack },
    )?;
    for mode in ["aes_cbc", "aes_ctr"] {
        let (setup, flag) = with_keys(&Setup::small()?, mode)?;
        let crash = crash_with(setup.with(&["--innodb-encrypt-log=ON"]), &[""])?;
        // Servers that run here only read this format, so their log is converted. That they recover from it is the proof.
        let key =
            std::array::from_fn(|index| u8::from_str_radix(&KEY_1[2 * index..2 * index + 2], 16).unwrap());
        recover_tests::log_encryption::convert_to_older_format(&crash.datadir(), key, mode == "aes_ctr")?;
        let wrong = key_flag(&key_file("wrong", &format!("1;{KEY_2}\n2;{KEY_1}\n"))?);
        assert!(crash.refusal(&[&wrong])?.stderr.contains("cannot be decrypted with key 1"));
        let crash = crash.with_flags(&[&flag]);
        judge(&crash)?;

        // An archive has only the current format.
        let mut archiver = Archiver::start(&crash.datadir(), &crash.path("archive"), &[&flag])?;
        archiver.wait_for(0)?;
        archiver.stop()?;
        let restored = crash.copy("restored")?;
        let start = crash.run_command(&restored, &["inspect", "--json"])?.json()?["checkpoint_lsn"].clone();
        fs::remove_file(restored.join("ib_logfile0"))?;
        crash.recover(
            &restored,
            &[&format!("--log-dir={}", crash.path("archive").display()), &format!("--start-lsn={start}")],
        )?;
        crash.judge_result(&restored)?;
    }
    Ok(())
}

#[test]
fn encryption_that_is_turned_on_or_off_within_the_log() -> Result<()> {
    for (before, after, scheme) in [("OFF", "ON", 1), ("ON", "OFF", 0)] {
        let (setup, flag) = with_keys(&Setup::small()?, "aes_cbc")?;
        let options = [
            "--innodb-encryption-threads=1",
            "--innodb-encryption-rotation-iops=100000",
            "--innodb-log-file-size=32M",
        ];
        let mut scenario =
            Scenario::on(setup.with(&options).with(&[format!("--innodb-encrypt-tables={before}")]))?;
        scenario.commit(&create("t", ""))?;
        let mut scenario = scenario.record()?;
        scenario.commit(&"UPDATE t SET b = REVERSE(b);".repeat(10))?;
        scenario.commit(&format!("SET GLOBAL innodb_encrypt_tables = {after}"))?;
        scenario.server().wait_until("key rotation", |server| {
            let sql = format!("SELECT COUNT(*) FROM information_schema.innodb_tablespaces_encryption WHERE name = 'test/t' AND min_key_version = {scheme} AND NOT rotating_or_flushing");
            Ok(server.connect()?.value(&sql)? == "1")
        })?;
        change(&mut scenario, &["t"])?;
        let crash = scenario.crash_recorded()?.unflushed.with_flags(&[
            &flag,
            "--memory=8M",
            "--file-key-management-encryption-algorithm=aes_cbc",
        ]);
        let ours = crash.copy("ours")?;
        assert!(crash.recover(&ours, &[])?.redo.batches > 1);
        // A page that purge has freed meanwhile is not written, and stays as the input has it.
        let (input, result) =
            (fs::read(crash.datadir().join("test/t.ibd"))?, fs::read(ours.join("test/t.ibd"))?);
        let old_pages = input.chunks(16384).map(Some).chain(std::iter::repeat(None));
        let mut written = result.chunks(16384).zip(old_pages).filter(|(page, old)| Some(*page) != *old);
        let has_plain_text =
            written.any(|(page, _)| page.windows(PLAIN_TEXT.len()).any(|text| text == PLAIN_TEXT));
        assert_eq!(has_plain_text, scheme == 0);
        crash.judge_result(&ours)?;
    }
    Ok(())
}
