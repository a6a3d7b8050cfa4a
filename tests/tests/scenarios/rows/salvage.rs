//! `dump --salvage`.

use std::fs;

use anyhow::Result;
use recover_tests::on_both_servers;
use recover_tests::rows::{Extent, Snapshot, empty_server, load, reference};
use recover_tests::server::Setup;

use super::{DEFINITIONS, TYPES, crash_after};

const ONCE_FULLTEXT: &str =
    "CREATE TABLE once (id INT PRIMARY KEY, c TEXT, FULLTEXT (c)) SELECT seq id, 'word' c FROM seq_1_to_9;
    ALTER TABLE once DROP KEY c;";

#[test]
fn files_without_ibdata1_give_every_row() -> Result<()> {
    on_both_servers(|setup| {
        let crash = crash_after(setup, &format!("{ONCE_FULLTEXT}\n{TYPES}\n{DEFINITIONS}"))?;
        let server = reference(&crash)?;
        let expected = Snapshot::of(&server, Extent::Rows)?;
        server.stop()?;
        let stopped = crash.path("server");
        for name in ["ibdata1", "ib_logfile0"] {
            fs::remove_file(stopped.join(name))?;
        }
        assert!(crash.run(&stopped, &["dump"])?.exited_with(1)?.stderr.contains("--salvage"));
        let run = crash.run(&stopped, &["dump", "--salvage"])?.exited_with(4)?;
        assert!(
            run.stderr.matches("problem:").count() == 1 && run.stderr.contains("Foreign keys are lost"),
            "{}",
            run.stderr
        );
        let server = empty_server(crash.setup(), &crash.path("loaded"))?;
        load(&server, &run.stdout)?;
        Snapshot::of(&server, Extent::Rows)?.compare(&expected)
    })
}

#[test]
fn a_torn_leaf_costs_its_own_rows_and_says_so() -> Result<()> {
    let crash = crash_after(Setup::small()?, "")?;
    reference(&crash)?.stop()?;
    let (stopped, alone) = (crash.path("server"), crash.path("alone"));
    let mut bytes = fs::read(stopped.join("test/t.ibd"))?;
    let index = bytes[3 * 16384 + 66..][..8].to_vec();
    let leaf =
        bytes.chunks_mut(16384).skip(4).filter(|page| page[66..74] == index).nth(2).expect("a third leaf");
    let lost = usize::from(u16::from_be_bytes([leaf[54], leaf[55]]));
    leaf[9000] ^= 1;
    fs::create_dir(&alone)?;
    fs::copy(stopped.join("test/t.frm"), alone.join("t.frm"))?;
    for file in [stopped.join("test/t.ibd"), alone.join("t.ibd")] {
        fs::write(file, &bytes)?;
    }
    let run = crash.run(&stopped, &["dump"])?.exited_with(1)?;
    assert!(run.stderr.contains("--salvage") && !run.stdout.contains("The dump ends here"), "{run:?}");
    for source in [stopped, alone] {
        let run = crash.run(&source, &["dump", "--salvage", "--format=jsonl"])?.exited_with(4)?;
        assert!(run.stderr.contains("t.ibd, page"), "{}", run.stderr);
        assert_eq!(run.stdout.lines().count(), 2000 - lost);
    }
    Ok(())
}
