//! MariaDB 10.2 to 10.4, of which no server is at hand. Their logs are made by hand, and a later server says
//! whether it takes each for a clean one.

use std::fs;

use anyhow::Result;
use recover_tests::log_file::blocks::{BLOCK, HEADER_SIZE, seal};
use recover_tests::server::{Server, Setup};
use recover_tests::{Crash, Scenario};

const FILE_SIZE: u64 = 1 << 20;

/// Replaces the log with two files, whose checkpoint lies in the one with this `number`. `pending` bytes follow it.
fn write_log(crash: &Crash, format: u32, lsn: u64, number: u64, pending: u64) -> Result<()> {
    let mut joined = vec![0; 2 * FILE_SIZE as usize];
    let mut put = |offset: u64, fields: &[(usize, &[u8])]| {
        let block = &mut joined[offset as usize..][..BLOCK as usize];
        for (at, bytes) in fields {
            block[*at..][..bytes.len()].copy_from_slice(bytes);
        }
        seal(block);
    };
    let place = number * FILE_SIZE + HEADER_SIZE + 7 * BLOCK;
    for file in [0, FILE_SIZE] {
        put(file, &[(0, &format.to_be_bytes()), (4, &1u32.to_be_bytes()), (16, b"MariaDB 10.3.39")]);
    }
    let offset = place + lsn % BLOCK;
    put(BLOCK, &[(0, &2u64.to_be_bytes()), (8, &lsn.to_be_bytes()), (16, &offset.to_be_bytes())]);
    let (block_number, length) = ((lsn / BLOCK + 1) as u32, (lsn % BLOCK + pending) as u16);
    put(place, &[(0, &block_number.to_be_bytes()), (4, &length.to_be_bytes()), (6, &12u16.to_be_bytes())]);
    for (number, bytes) in joined.chunks(FILE_SIZE as usize).enumerate() {
        fs::write(crash.datadir().join(format!("ib_logfile{number}")), bytes)?;
    }
    Ok(())
}

#[test]
fn a_clean_shutdown_is_told_from_a_crash_as_a_later_server_does() -> Result<()> {
    let mut scenario = Scenario::on(Setup::small_older()?)?;
    let lsn = (scenario.lsn()? + 100_000).next_multiple_of(BLOCK) + 100;
    let crash = scenario.crash()?;
    crash.recover(&crash.datadir(), &[])?;
    fs::remove_file(crash.datadir().join("recover.json"))?;
    for (format, number) in [(1, 0), (103, 1), (104, 0), (104, 1)] {
        for (pending, verdict) in [(0, "was shut down cleanly"), (30, "was not shut down cleanly")] {
            write_log(&crash, format, lsn, number, pending)?;
            let message = crash.refusal(&[])?.stderr;
            assert!(message.contains("MariaDB 10.2 to 10.4") && message.contains(verdict), "{message}");
            match Server::start(&Setup::small()?, &crash.copy("upgraded")?) {
                Ok(_) => assert_eq!(pending, 0, "format {format}"),
                Err(error) => {
                    assert!(pending > 0 && error.to_string().contains("Upgrade after a crash"), "{error}");
                }
            }
        }
    }
    fs::remove_file(crash.datadir().join("ib_logfile1"))?;
    let message = crash.refusal(&[])?.stderr;
    assert!(message.contains("cannot be told") && message.contains("ib_logfile1"), "{message}");
    Ok(())
}
