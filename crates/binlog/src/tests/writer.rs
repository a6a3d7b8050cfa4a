//! Writes a binary log as a server would, and notes what a reader must find. It shares no constant with the reader.

use std::collections::BTreeMap;

use crc_fast::{CrcAlgorithm, checksum};
use recover_format::page::Xid;

use crate::Place;

#[derive(Clone, Debug)]
pub(super) enum Work {
    Transaction { number: u64, tables: Vec<u8> },
    Writes { tables: Vec<u8> },
    XaPrepare(Xid),
    XaEnd { xid: Xid, is_commit: bool },
    Drop { table: u8, is_compressed: bool },
    CreateSelect { table: u8, number: u64 },
    StartAlter { table: u8 },
}

#[derive(Clone, Debug)]
pub(super) struct Written {
    pub domain: u32,
    pub server: u32,
    pub sequence: u64,
    pub commit_id: Option<u64>,
    /// The length of each of its row events.
    pub row_bytes: usize,
    pub work: Work,
}

/// A group as a reader must find it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Expected {
    pub start: Place,
    pub end: Place,
    pub process: u32,
    pub content: String,
    pub gtids: String,
}

/// How a file is left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Close {
    Rotate,
    Shutdown,
    Crash,
}

#[derive(Default)]
pub(super) struct Writer {
    pub has_checksums: bool,
    pub files: Vec<Vec<u8>>,
    pub groups: Vec<Expected>,
    /// Where the last file's first event ends.
    pub header_end: usize,
    /// The server and sequence number by domain.
    gtids: BTreeMap<u32, (u32, u64)>,
    /// `None` between two server processes.
    process: Option<u32>,
    server: u32,
    bytes: Vec<u8>,
}

impl Writer {
    pub(super) fn new(has_checksums: bool) -> Self {
        Self { has_checksums, ..Self::default() }
    }

    pub(super) fn add_file(&mut self, groups: &[Written], close: Close) {
        let number = self.files.len() as u32 + 1;
        self.bytes = b"\xfebin".to_vec();
        let created = u32::from(self.process.is_none()).to_le_bytes();
        let process = *self.process.get_or_insert(number);
        let room: &[u8] = if self.has_checksums { &[] } else { &[0; 4] };
        self.event(15, &[&[4, 0], &[b'1'; 50], &created, &[19], &[self.has_checksums.into()], room]);
        self.bytes[4 + 17] = (close == Close::Crash).into();
        self.header_end = self.bytes.len();

        let mut list = (self.gtids.len() as u32).to_le_bytes().to_vec();
        for (domain, (server, sequence)) in &self.gtids {
            list.extend([&domain.to_le_bytes()[..], &server.to_le_bytes(), &sequence.to_le_bytes()].concat());
        }
        self.event(163, &[&list]);
        let name = format!("bin.{number:06}");
        self.event(161, &[&(name.len() as u32).to_le_bytes(), name.as_bytes()]);

        for group in groups {
            let start = Place { file: number, offset: self.bytes.len() as u64 };
            let content = self.group(group);
            let end = Place { file: number, offset: self.bytes.len() as u64 };
            self.gtids.insert(group.domain, (group.server, group.sequence));
            self.groups.push(Expected { start, end, process, content, gtids: self.gtids() });
        }
        match close {
            Close::Rotate => {
                self.event(4, &[&4u64.to_le_bytes(), format!("bin.{:06}", number + 1).as_bytes()])
            }
            Close::Shutdown => self.event(3, &[]),
            Close::Crash => {}
        }
        if close != Close::Rotate {
            self.process = None;
        }
        self.files.push(std::mem::take(&mut self.bytes));
    }

    pub(super) fn gtids(&self) -> String {
        let ids =
            self.gtids.iter().map(|(domain, (server, sequence))| format!("{domain}-{server}-{sequence}"));
        ids.collect::<Vec<_>>().join(",")
    }

    /// Returns what the group does, in words.
    fn group(&mut self, group: &Written) -> String {
        match &group.work {
            Work::Transaction { number, tables } => {
                self.begin(group, 4, &[0; 6]);
                let names = self.rows(group, tables);
                self.event(16, &[&number.to_le_bytes()]);
                format!("transaction {number} on {names:?}")
            }
            Work::Writes { tables } => {
                self.begin(group, 0, &[]);
                let names = self.rows(group, tables);
                self.query(2, b"INSERT INTO m VALUES (1)");
                self.query(2, b"COMMIT");
                format!("writes to {names:?}")
            }
            Work::XaPrepare(xid) => {
                self.begin(group, 4 | 64, &stored_xid(xid));
                self.query(2, format!("XA END {xid}").as_bytes());
                self.event(38, &[&[0]]);
                format!("prepare {xid}")
            }
            Work::XaEnd { xid, is_commit } => {
                self.begin(group, 1 | 128, &stored_xid(xid));
                self.query(
                    2,
                    format!("XA {} {xid}", if *is_commit { "COMMIT" } else { "ROLLBACK" }).as_bytes(),
                );
                format!("end {xid} {is_commit}")
            }
            Work::Drop { table, is_compressed } => {
                self.begin(group, 1 | 32, &[0; 6]);
                let text = format!("DROP TABLE t{table}");
                if *is_compressed {
                    let mut room = [0; 100];
                    let (packed, _) = zlib_rs::compress_slice(&mut room, text.as_bytes(), Default::default());
                    self.query(165, &[&[0x81, text.len() as u8], &*packed].concat());
                } else {
                    self.query(2, text.as_bytes());
                }
                format!("{text} acts on [\"db/t{table}\"] as None")
            }
            Work::CreateSelect { table, number } => {
                self.begin(group, 32, &[0; 6]);
                let text = format!("CREATE TABLE t{table} (a INT)");
                self.query(2, text.as_bytes());
                self.rows(group, &[*table]);
                self.event(16, &[&number.to_le_bytes()]);
                format!("{text} acts on [\"db/t{table}\"] as Some({number})")
            }
            Work::StartAlter { table } => {
                self.begin(group, 1 | 32, &[2]);
                let text = format!("ALTER TABLE t{table} FORCE");
                self.query(2, text.as_bytes());
                format!("{text} acts on [] as None")
            }
        }
    }

    fn begin(&mut self, group: &Written, flags: u8, rest: &[u8]) {
        self.server = group.server;
        let commit_id = group.commit_id.map_or(Vec::new(), |id| id.to_le_bytes().to_vec());
        let flags = flags | if commit_id.is_empty() { 0 } else { 2 };
        self.event(
            162,
            &[&group.sequence.to_le_bytes(), &group.domain.to_le_bytes(), &[flags], &commit_id, rest],
        );
    }

    /// Returns the tables' names, each once.
    fn rows(&mut self, group: &Written, tables: &[u8]) -> Vec<String> {
        let mut names = Vec::new();
        for table in tables {
            self.event(19, &[&[9; 8], b"\x02Db\0\x02T", &[b'0' + table, 0], &[1, 3]]);
            self.event(23, &[&vec![0xA2; group.row_bytes]]);
            let name = format!("db/t{table}");
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    }

    fn query(&mut self, kind: u8, text: &[u8]) {
        self.event(kind, &[&[7; 8], &[2], &[0, 0], &[5, 0], &[1; 5], b"db\0", text]);
    }

    fn event(&mut self, kind: u8, body: &[&[u8]]) {
        let body = body.concat();
        let start = self.bytes.len();
        let size = 19 + body.len() + if self.has_checksums { 4 } else { 0 };
        self.bytes.extend(1_700_000_000u32.to_le_bytes());
        self.bytes.push(kind);
        for field in [self.server, size as u32, (start + size) as u32] {
            self.bytes.extend(field.to_le_bytes());
        }
        self.bytes.extend([0, 0]);
        self.bytes.extend(body);
        if self.has_checksums {
            let sum = checksum(CrcAlgorithm::Crc32IsoHdlc, &self.bytes[start..]) as u32;
            self.bytes.extend(sum.to_le_bytes());
        }
    }
}

fn stored_xid(Xid { format, global, branch }: &Xid) -> Vec<u8> {
    [&format.to_le_bytes()[..], &[global.len() as u8, branch.len() as u8], global, branch].concat()
}
