//! `recover verify` passes what a server leaves behind, and finds and names each fault planted in that.

mod operations;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use recover_tests::binary::Run;
use recover_tests::files::scratch;
use recover_tests::server::Setup;
use recover_tests::{Crash, Scenario, fixture};
use serde_json::Value;

use crate::{TABLE, in_each_format};

const PAGE_SIZE: usize = 16384;
const ROOT: usize = 3;
const INFIMUM: usize = 99;
const CUTS_PER_STEP: u64 = 8;

fn verify(datadir: &Path, code: i32) -> Result<Value> {
    Ok(serde_json::from_str(&Run::new(datadir, &["verify", "--json"])?.exited_with(code)?.stdout)?)
}

/// A page of 16 KiB in the `full_crc32` layout.
struct Page(Vec<u8>);

impl Page {
    fn get(&self, offset: usize, length: usize) -> usize {
        self.0[offset..][..length].iter().fold(0, |number, byte| number << 8 | usize::from(*byte))
    }

    fn set(&mut self, offset: usize, length: usize, number: usize) {
        self.0[offset..][..length].copy_from_slice(&number.to_be_bytes()[8 - length..]);
    }

    fn add(&mut self, offset: usize, length: usize, amount: isize) {
        self.set(offset, length, self.get(offset, length).wrapping_add_signed(amount));
    }

    /// The origin of a COMPACT record, counted from 0.
    fn record(&self, position: usize) -> usize {
        (0..=position).fold(INFIMUM, |origin, _| (origin + self.get(origin - 2, 2)) % 65536)
    }

    fn find(&self, value: &[u8]) -> usize {
        self.0.windows(value.len()).position(|bytes| bytes == value).expect("the value is on the page")
    }
}

/// One file of a sound directory, in which faults are planted one at a time.
struct Victim {
    datadir: PathBuf,
    name: &'static str,
    sound: Vec<u8>,
}

impl Victim {
    fn new(crash: &Crash, name: &'static str) -> Result<Self> {
        Self::of(&crash.datadir(), name)
    }

    fn of(datadir: &Path, name: &'static str) -> Result<Self> {
        verify(datadir, 0)?;
        Ok(Self { datadir: datadir.to_owned(), name, sound: fs::read(datadir.join(name))? })
    }

    fn page(&self, number: usize) -> Page {
        Page(self.sound[number * PAGE_SIZE..][..PAGE_SIZE].to_vec())
    }

    /// Verifies the directory while the file has these bytes.
    fn run(&self, bytes: &[u8], arguments: &[&str]) -> Result<Run> {
        fs::write(self.datadir.join(self.name), bytes)?;
        let run = Run::new(&self.datadir, arguments);
        fs::write(self.datadir.join(self.name), &self.sound)?;
        run
    }

    /// The file with one page changed and sealed again.
    fn edited(&self, number: usize, edit: impl FnOnce(&mut Page)) -> Vec<u8> {
        let (mut bytes, mut page) = (self.sound.clone(), self.page(number));
        edit(&mut page);
        page.set(PAGE_SIZE - 8, 4, page.get(20, 4));
        page.set(PAGE_SIZE - 4, 4, crc32c::crc32c(&page.0[..PAGE_SIZE - 4]) as usize);
        bytes[number * PAGE_SIZE..][..PAGE_SIZE].copy_from_slice(&page.0);
        bytes
    }

    /// Some line of the output must have all parts of `expected`, which `*` separates.
    fn expect(&self, bytes: &[u8], expected: &str) -> Result<()> {
        let output = self.run(bytes, &["verify"])?.exited_with(1)?.stdout;
        let matches =
            |line: &str| line.starts_with("Fault") && expected.split('*').all(|part| line.contains(part));
        assert!(output.lines().any(matches), "no `{expected}` in:\n{output}");
        Ok(())
    }

    /// `{}` in `expected` stands for the file and the page.
    fn plant(&self, number: usize, expected: &str, edit: impl FnOnce(&mut Page)) -> Result<()> {
        let place = format!("{}, page {number}", self.name);
        self.expect(&self.edited(number, edit), &expected.replace("{}", &place))
    }
}

/// The files after `committed` and, in an active transaction, `open`. Nothing is left to redo.
fn written(committed: &str, open: &str) -> Result<Crash> {
    let mut scenario = Scenario::with_options(&["--innodb-stats-persistent=0"])?;
    scenario.hold_purge()?;
    scenario.commit(committed)?;
    scenario.leave_open(open)?;
    scenario.checkpoint()?;
    scenario.crash()
}

/// The leaves under the root of `t`, whose key is an INT.
fn leaves(file: &Victim) -> [usize; 3] {
    let root = file.page(ROOT);
    [0, 1, 2].map(|position| root.get(root.record(position) + 4, 4))
}

#[test]
fn faults_of_files_and_pages() -> Result<()> {
    let crash = written(TABLE, "DO 0")?;
    let file = Victim::new(&crash, "test/t.ibd")?;
    let [_, leaf, _] = leaves(&file);
    let mut torn = file.sound.clone();
    torn[leaf * PAGE_SIZE + 9000] ^= 1;
    let json: Value = serde_json::from_str(&file.run(&torn, &["verify", "--json"])?.exited_with(1)?.stdout)?;
    let fault = &json["faults"][0];
    assert_eq!((&json["sound"], &fault["page"]), (&false.into(), &leaf.into()));
    assert_eq!((&fault["table"], &fault["index"]), (&"test/t".into(), &"PRIMARY".into()));
    file.expect(&torn, "test/t.ibd*checksum is wrong")?;
    file.expect(&file.sound[..10 * PAGE_SIZE], "test/t.ibd*truncated")?;
    file.plant(leaf, "{}*holds another page", |page| page.add(4, 4, 1))?;
    file.plant(leaf, "{}*but the log ends at", |page| page.set(16, 8, 1 << 40))?;
    file.plant(1, "{}*holds another page", |page| page.add(34, 4, 1))?;

    file.plant(leaf, "{}*directory does not match", |page| page.set(PAGE_SIZE - 12, 2, page.record(0)))?;
    file.plant(leaf, "{}*surplus slots", |page| page.add(38, 2, 1))?;
    file.plant(leaf, "{}*n_owned", |page| page.add(page.get(PAGE_SIZE - 12, 2) - 5, 1, 1))?;
    file.plant(leaf, "{}*heap number", |page| page.add(page.record(0) - 4, 2, 8))?;
    file.plant(leaf, "{}*heap count", |page| page.add(42, 2, 1))?;
    file.plant(leaf, "{}*free list", |page| page.set(44, 2, page.record(0)))?;
    file.plant(leaf, "{}*garbage count", |page| page.add(46, 2, 1))?;
    file.plant(leaf, "{}*record count", |page| page.add(54, 2, -1))?;
    file.plant(leaf, "{}*DB_TRX_ID", |page| page.set(page.record(0) + 4, 6, 1 << 40))?;

    fs::remove_file(crash.datadir().join(file.name))?;
    let fault = &verify(&crash.datadir(), 1)?["faults"][0];
    assert!(fault["table"] == "test/t" && fault["problem"].to_string().contains("missing"), "{fault}");
    Ok(())
}

#[test]
fn faults_of_trees() -> Result<()> {
    let more = "
        CREATE TABLE deep (id VARBINARY(2000) PRIMARY KEY);
        INSERT INTO deep SELECT LPAD(seq, 2000, 0) FROM seq_1_to_150;
        CREATE TABLE places (id INT PRIMARY KEY, p POINT NOT NULL, SPATIAL KEY (p));
        INSERT INTO places SELECT seq, POINT(seq % 40, seq DIV 40) FROM seq_1_to_1500";
    let crash = written(&format!("{TABLE}; {more}"), "DO 0")?;
    let file = Victim::new(&crash, "test/t.ibd")?;
    let [first, second, third] = leaves(&file);
    file.plant(first, "{}*index PRIMARY*sibling link", |page| page.set(12, 4, third))?;
    file.plant(third, "{}*sibling link", |page| page.set(8, 4, first))?;
    file.plant(first, "{}*ends its level", |page| page.set(8, 4, third))?;
    file.plant(second, "{}*wrong level", |page| page.set(64, 2, 1))?;
    file.plant(second, "{}*out of order", |page| page.add(page.record(5), 4, 1))?;
    file.plant(ROOT, "{}*lacks the minimum flag", |page| page.add(page.record(0) - 5, 1, -0x10))?;
    file.plant(ROOT, "{}*has the minimum flag", |page| page.add(page.record(1) - 5, 1, 0x10))?;
    for (leaf, shift) in [(first, -1), (second, 1)] {
        file.plant(ROOT, &format!("page {leaf},*outside the range"), |page| {
            page.add(page.record(1), 4, shift)
        })?;
    }
    file.plant(ROOT, &format!("page {first},*used twice"), |page| page.set(page.record(1) + 4, 4, first))?;

    let deep = Victim::new(&crash, "test/deep.ibd")?;
    assert_eq!(deep.page(ROOT).get(64, 2), 2, "the root's level");
    deep.plant(ROOT, "test/deep*not that of the node pointer", |page| {
        page.add(page.record(1) + 1999, 1, -1)
    })?;

    let places = Victim::new(&crash, "test/places.ibd")?;
    let root = places.page(4);
    places.plant(4, "index p*box reaches outside", |page| page.set(page.record(0) + 8, 8, 0))?;
    let leaf = root.get(root.record(0) + 32, 4);
    places.plant(leaf, "{}*does not lead back", |page| page.set(12, 4, leaf))
}

#[test]
fn faults_of_secondary_indexes_beside_an_active_transaction() -> Result<()> {
    let crash = written(
        "CREATE TABLE s (id INT PRIMARY KEY, c VARCHAR(9), v INT AS (id * 2), KEY (c), KEY (v));
         INSERT INTO s (id, c) VALUES (1, 'needle'), (2, 'noodle'), (3, 'poodle')",
        "UPDATE s SET c = 'strudel' WHERE id = 3",
    )?;
    let file = Victim::new(&crash, "test/s.ibd")?;
    let differs = "{}, table test/s, index c*not those of the table's 3 rows";
    file.plant(4, differs, |page| page.set(page.find(b"needle"), 1, b'N'.into()))?;
    file.plant(4, differs, |page| page.add(page.record(0) - 5, 1, 0x20))?;
    file.plant(5, "index v*not those of", |page| page.add(page.record(0) + 4, 4, 7))?;
    file.plant(4, "{}*PAGE_MAX_TRX_ID is 0", |page| page.set(56, 8, 0))?;
    file.plant(4, "{}*PAGE_MAX_TRX_ID is above", |page| page.set(56, 8, 1 << 40))?;
    // The entry of the transaction's own row may lag.
    let lagging = file.edited(4, |page| page.add(page.find(b"strudel") - 5, 1, 0x20));
    let output = file.run(&lagging, &["verify"])?.exited_with(0)?.stdout;
    assert!(output.contains("index c: 1 of its") && output.contains("index v: the values"), "{output}");
    Ok(())
}

#[test]
fn faults_of_blobs() -> Result<()> {
    let crash = written(
        "CREATE TABLE b (id INT PRIMARY KEY, v LONGBLOB NOT NULL);
         INSERT INTO b VALUES (1, REPEAT('a', 40000)), (2, REPEAT('b', 40000));
         UPDATE b SET v = REPEAT('c', 40000) WHERE id = 2",
        "DO 0",
    )?;
    let file = Victim::new(&crash, "test/b.ibd")?;
    let [one, two] = [0, 1].map(|position| file.page(ROOT).record(position) + 17);
    let first = file.page(ROOT).get(one + 4, 4);
    file.plant(ROOT, "{}*has 40000 bytes, but its reference says 40001", |page| page.add(one + 16, 4, 1))?;
    file.plant(ROOT, "{}*does not own", |page| page.set(one + 12, 1, 0x80))?;
    file.plant(ROOT, "{}*has no pages", |page| page.set(one + 4, 4, 0))?;
    file.plant(ROOT, &format!("page {first},*used twice"), |page| page.set(two + 4, 4, first))?;
    // Purge would free the chain of the replaced value under the live row.
    file.plant(ROOT, "table test/b*used twice", |page| page.set(two + 4, 4, first + 3))?;
    file.plant(first, "{}*used twice", |page| page.set(42, 4, first))?;
    file.plant(first, "{}*no BLOB page", |page| page.set(24, 2, 0))?;
    file.plant(ROOT, &format!("page {first}, table test/b*leaked"), |page| {
        page.add(one + 4, 4, 1);
        page.add(one + 16, 4, -16330);
    })
}

#[test]
fn faults_of_allocation() -> Result<()> {
    let crash =
        written(&format!("{TABLE}; INSERT INTO t SELECT seq, 0, MD5(seq) FROM seq_2001_to_15000"), "DO 0")?;
    let file = Victim::new(&crash, "test/t.ibd")?;
    let ([leaf, ..], inodes) = (leaves(&file), 2);
    let leaf_inode = file.page(ROOT).get(82, 2);
    let leaf_extent = file.page(inodes).get(leaf_inode + 36, 2) - 8;
    let bits = |page: usize| 150 + page / 64 * 40 + 24 + page % 64 / 4;
    file.plant(0, &format!("page {leaf},*marked as free"), |page| page.0[bits(leaf)] |= 1 << (leaf % 4 * 2))?;
    let free = (64..).step_by(4).find(|page| file.page(0).0[bits(*page)] & 1 == 1).expect("a free page");
    file.plant(0, &format!("page {free}*leaked"), |page| page.0[bits(free)] &= !1)?;
    file.plant(0, "{}*used pages in partly used extents", |page| page.add(58, 4, 1))?;
    file.plant(0, "{}*on the wrong list", |page| page.add(leaf_extent, 8, 1))?;
    file.plant(0, "{}*list that starts on it", |page| page.add(78, 4, 1))?;
    file.plant(0, "{}*free limit", |page| page.set(50, 4, 0xFFFF_FFC0))?;
    file.plant(0, "{}*is on no list", |page| {
        page.set(58, 4, 0);
        page.set(78, 4, 0);
        page.0[82..94].fill(0xFF);
    })?;
    file.plant(inodes, "{}*used pages in partly used extents", |page| page.add(leaf_inode + 8, 4, 1))?;
    file.plant(inodes, "{}*magic number", |page| page.add(leaf_inode + 60, 4, 1))?;
    file.plant(inodes, "page 3*allocated twice", |page| page.set(leaf_inode + 64, 4, ROOT))?;
    file.plant(inodes, "not in the file segment", |page| page.set(leaf_inode + 64, 4, 0xFFFF_FFFF))?;
    file.plant(4, "{}*has another owner", |page| page.set(82, 2, leaf_inode))
}

#[test]
fn faults_of_undo_logs() -> Result<()> {
    // More commits than rollback segments, so that each has a history.
    let commits = "UPDATE t SET k = k + 1 WHERE id = 1;".repeat(300);
    let crash = written(&format!("{TABLE}; {commits} DO 0"), "DELETE FROM t")?;
    let file = Victim::new(&crash, "ibdata1")?;
    let segments = || (0..128).map(|slot| file.page(5).get(60 + 8 * slot, 4));
    let segment = segments().find(|number| file.page(*number).get(46, 4) > 1).expect("a history");
    let (newest, node) = (file.page(segment).get(50, 4), file.page(segment).get(54, 2));
    file.plant(segment, "{}*pages of history", |page| page.add(42, 4, 1))?;
    file.plant(segment, "{}*ends too early", |page| page.add(46, 4, 1))?;
    file.plant(newest, "ibdata1*not in order of commit", |page| page.set(node - 26, 8, 1))?;
    file.plant(newest, "{}*not committed", |page| page.set(node - 26, 8, 0))?;

    let slots = segments().flat_map(|segment| (0..4).map(move |slot| (segment, 72 + 4 * slot)));
    let (segment, slot, active) = slots
        .map(|(segment, slot)| (segment, slot, file.page(segment).get(slot, 4)))
        .find(|(.., first)| *first != 0xFFFF_FFFF && file.page(*first).get(56, 2) == 1)
        .expect("an active transaction");
    let second = file.page(active).get(50, 4);
    file.plant(second, "{}*list that runs through it", |page| page.add(44, 4, 1))?;
    file.plant(second, "{}*no undo record", |page| page.add(56, 2, 1))?;
    file.plant(active, "{}*several pages", |page| page.set(56, 2, 2))?;
    file.plant(active, &format!("page {second}:*leaked"), |page| {
        page.set(70, 4, 1);
        page.set(80, 4, active);
        page.set(50, 4, 0xFFFF_FFFF);
    })?;
    file.plant(segment, "ibdata1*is leaked", |page| page.set(slot, 4, 0xFFFF_FFFF))
}

#[test]
fn scrambled_pages_end_in_a_verdict() -> Result<()> {
    let more = "ALTER TABLE t ADD b BLOB FIRST; UPDATE t SET b = REPEAT('b', 20000) WHERE id % 500 = 1";
    let crash = written(&format!("{TABLE}; {more}"), "UPDATE t SET b = NULL, k = 0 WHERE id < 600")?;
    let mut random = fastrand::Rng::with_seed(1);
    for (name, pages) in [
        ("test/t.ibd", (0..12).collect::<Vec<_>>()),
        ("ibdata1", vec![0, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]),
    ] {
        let file = Victim::new(&crash, name)?;
        for number in pages.repeat(4) {
            let bytes = file
                .edited(number, |page| (0..6).for_each(|_| page.0[random.usize(38..400)] = random.u8(..)));
            let run = file.run(&bytes, &["verify"])?;
            assert!(matches!(run.code, Some(0 | 1)), "page {number} of {name}: {run:?}");
        }
    }
    Ok(())
}

/// This needs no server.
#[test]
fn one_random_harm_to_the_recovered_fixture_is_a_fault() -> Result<()> {
    const INDEX_PAGE: usize = 17855;
    // The ends of an index page's sibling links, counts, heap top, garbage, level and index id.
    const FIELD_ENDS: [usize; 9] = [12, 16, 40, 42, 44, 48, 56, 66, 74];
    let folder = scratch()?;
    let datadir = fixture::unpack(folder.path())?.crashed;
    Run::new(&datadir, &[] as &[&str])?.exited_with(0)?;
    let mut random = fastrand::Rng::with_seed(1);
    for name in ["shop/customers.ibd", "shop/orders.ibd"] {
        let file = Victim::of(&datadir, name)?;
        // The bitmap of the first extent has two bits for each page, of which the lower means free.
        let header = file.page(0);
        let used: Vec<_> =
            (ROOT..64).filter(|page| header.get(174 + page / 4, 1) >> (page % 4 * 2) & 1 == 0).collect();
        for round in 0..30 {
            let number = used[random.usize(..used.len())];
            let start = number * PAGE_SIZE;
            let bit = 1 << random.u8(..8);
            let mut bytes = file.sound.clone();
            match random.u8(..6) {
                0 => bytes[start..][..PAGE_SIZE].fill(0),
                1 => bytes.truncate(start + random.usize(..PAGE_SIZE)),
                2 => bytes.copy_within(start - PAGE_SIZE..start, start),
                3 | 4 if file.page(number).get(24, 2) == INDEX_PAGE => {
                    let end = FIELD_ENDS[random.usize(..FIELD_ENDS.len())];
                    bytes = file.edited(number, |page| page.0[end - 1] ^= bit);
                }
                _ => bytes[start + random.usize(..PAGE_SIZE)] ^= bit,
            }
            let run = file.run(&bytes, &["verify"])?;
            let is_named = run.stdout.lines().any(|line| line.starts_with("Fault") && line.contains(name));
            assert!(run.code == Some(1) && is_named, "round {round}, page {number} of {name}: {run:?}");
        }
    }
    Ok(())
}

#[test]
fn buffered_changes_are_noted() -> Result<()> {
    let mut scenario =
        Scenario::with_options(&["--innodb-change-buffering=all", "--innodb-buffer-pool-load-at-startup=0"])?;
    scenario.commit(TABLE)?;
    // After the restart no leaf is cached.
    let mut scenario = scenario.record()?;
    scenario.commit("DELETE FROM t WHERE id % 50 = 0")?;
    let notes = verify(&scenario.crash()?.datadir(), 0)?["notes"].to_string();
    assert!(
        notes.contains("index c: it is not compared with the rows, because the change buffer"),
        "{notes}"
    );
    Ok(())
}

#[test]
fn cuts_of_a_servers_work_are_sound() -> Result<()> {
    verify_cuts(Scenario::with_options(&["--innodb-page-size=4k"])?)
}

#[test]
fn cuts_of_a_newer_servers_work_are_sound() -> Result<()> {
    verify_cuts(Scenario::on(Setup::small_newer()?)?)
}

/// Rows, BLOBs, rollback, purge and DDL, each interrupted at several LSNs.
fn verify_cuts(mut scenario: Scenario) -> Result<()> {
    scenario.commit(&in_each_format(
        "CREATE TABLE {format} (id INT PRIMARY KEY, c CHAR(9) CHARSET utf8mb4, b TEXT, p POINT NOT NULL,
             v INT AS (id + 1), KEY (c(3)), KEY (b(20)), KEY (v), SPATIAL KEY (p)) ROW_FORMAT={format};
         INSERT INTO {format} (id, c, b, p)
             SELECT seq, seq, REPEAT(seq, IF(seq < 12, 25000, 1)), POINT(seq, seq % 7) FROM seq_1_to_400",
    ))?;
    scenario.commit(TABLE)?;
    scenario.commit(
        "CREATE TABLE packed (id INT PRIMARY KEY, c CHAR(32), b TEXT, KEY (c)) KEY_BLOCK_SIZE=2;
         INSERT INTO packed SELECT seq, MD5(seq), IF(seq < 9, HEX(RANDOM_BYTES(1000)), '') FROM seq_1_to_900",
    )?;
    let mut scenario = scenario.record()?;
    let rows = in_each_format(
        "UPDATE {format} SET id = id + 1000, c = 'moved' WHERE id % 3 = 0 AND id < 60;
         UPDATE {format} SET b = REPEAT('x', 30000), p = POINT(0, id) WHERE id % 1000 < 5;
         DELETE FROM {format} WHERE id BETWEEN 7 AND 90",
    );
    let steps = [
        &format!("BEGIN; {rows}; ROLLBACK"),
        &format!("BEGIN; {rows}; COMMIT"),
        "UPDATE packed SET b = REPEAT(b, 9), c = MD5(c) WHERE id < 200; DELETE FROM packed WHERE id % 3 = 0",
        "ALTER TABLE t ADD d INT DEFAULT 4; ALTER TABLE t DROP k; ALTER TABLE t ADD e INT FIRST",
        "ALTER TABLE t ADD KEY (d, c); ALTER TABLE t DROP KEY c; RENAME TABLE t TO u",
        "ALTER TABLE u FORCE; ALTER TABLE u ADD FULLTEXT (c); ALTER TABLE u ADD FULLTEXT two (c)",
        "SET GLOBAL innodb_file_per_table = 0; CREATE TABLE w (id INT PRIMARY KEY, c TEXT, KEY (c(40)));
         SET unique_checks = 0, foreign_key_checks = 0; BEGIN; INSERT INTO w SELECT id, c FROM u; ROLLBACK",
        "INSERT INTO w SELECT id, c FROM u; TRUNCATE w; DROP TABLE u, w",
    ];
    let mut cuts = Vec::new();
    for sql in steps {
        let start = scenario.lsn()?;
        scenario.commit(sql)?;
        scenario.purge()?;
        let length = scenario.lsn()? - start;
        cuts.extend((1..=CUTS_PER_STEP).map(|cut| start + length * cut / CUTS_PER_STEP));
    }
    let (recording, mut notes) = (scenario.crash_recorded()?, String::new());
    for lsn in cuts {
        notes += &verify(&recording.unflushed.cut(lsn)?.datadir(), 0)?["notes"].to_string();
    }
    for state in ["work table", "bulk-loading", "virtual columns"] {
        assert!(notes.contains(state), "no cut had a note on `{state}`");
    }
    Ok(())
}
