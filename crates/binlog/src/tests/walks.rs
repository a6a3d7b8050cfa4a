//! What a walk finds in logs that are whole, cut or damaged.

use std::fs;

use proptest::prelude::*;
use proptest::sample::Index;
use recover_format::page::{BinlogPosition, Xid};
use tempfile::TempDir;

use super::seeded;
use super::writer::{Close, Expected, Work, Writer, Written};
use crate::{Binlog, Content, Ending, Error, Group, ServerProcess};

fn work() -> impl Strategy<Value = Work> {
    let tables = || prop::collection::vec(0..4u8, 0..4);
    let part = || prop::collection::vec(any::<u8>(), 0..=64);
    let xid =
        || (any::<i32>(), part(), part()).prop_map(|(format, global, branch)| Xid { format, global, branch });
    prop_oneof![
        (any::<u64>(), tables()).prop_map(|(number, tables)| Work::Transaction { number, tables }),
        tables().prop_map(|tables| Work::Writes { tables }),
        xid().prop_map(Work::XaPrepare),
        (xid(), any::<bool>()).prop_map(|(xid, is_commit)| Work::XaEnd { xid, is_commit }),
        (0..4u8, any::<bool>()).prop_map(|(table, is_compressed)| Work::Drop { table, is_compressed }),
        (0..4u8, any::<u64>()).prop_map(|(table, number)| Work::CreateSelect { table, number }),
        (0..4u8).prop_map(|table| Work::StartAlter { table }),
    ]
}

/// A few row events have `longest` bytes.
fn groups(longest: usize) -> impl Strategy<Value = Vec<Written>> {
    let row_bytes = prop_oneof![15 => 0..40usize, 1 => Just(longest)];
    let group = (0..3u32, any::<u32>(), any::<u64>(), any::<Option<u64>>(), row_bytes, work()).prop_map(
        |(domain, server, sequence, commit_id, row_bytes, work)| Written {
            domain,
            server,
            sequence,
            commit_id,
            row_bytes,
            work,
        },
    );
    prop::collection::vec(group, 1..6)
}

fn close() -> impl Strategy<Value = Close> {
    prop::sample::select(vec![Close::Rotate, Close::Shutdown, Close::Crash])
}

fn store(writer: &Writer) -> (TempDir, Binlog) {
    let folder = tempfile::tempdir().unwrap();
    for (bytes, number) in writer.files.iter().zip(1..) {
        fs::write(folder.path().join(format!("bin.{number:06}")), bytes).unwrap();
    }
    let [log] = Binlog::all_in(folder.path()).unwrap().try_into().unwrap();
    (folder, log)
}

fn describe(group: &Group) -> String {
    match &group.content {
        Content::Transaction(number) if group.is_transactional => {
            format!("transaction {number} on {:?}", group.tables)
        }
        Content::Writes(tables) if !group.is_transactional => format!("writes to {tables:?}"),
        Content::XaPrepare(xid) => format!("prepare {xid}"),
        Content::XaEnd { xid, is_commit } => format!("end {xid} {is_commit}"),
        Content::Statement(statement) => {
            let tables: Vec<_> = statement.tables.iter().map(|table| &table.name).collect();
            format!("{} acts on {tables:?} as {:?}", statement.text, statement.xid)
        }
        _ => panic!("{group:?} has the wrong flag"),
    }
}

fn walk(log: &Binlog, first: u32) -> Result<(Vec<Expected>, Ending), Error> {
    let mut found = Vec::new();
    let ending = log.walk(first, |group, gtids| {
        let Group { start, end, process, .. } = group;
        found.push(Expected { start, end, process, content: describe(&group), gtids: gtids.to_string() });
        true
    })?;
    Ok((found, ending))
}

proptest! {
    #![proptest_config(seeded(128))]

    #[test]
    fn a_walk_finds_what_was_written(
        files in prop::collection::vec((groups(70_000), close()), 1..5),
        has_checksums: bool,
    ) {
        let mut writer = Writer::new(has_checksums);
        let mut gtids_at_starts = Vec::new();
        let mut processes = Vec::new();
        let mut first_file = 1;
        for ((groups, close), file) in files.iter().zip(1..) {
            gtids_at_starts.push(writer.gtids());
            writer.add_file(groups, *close);
            if *close != Close::Rotate || file as usize == files.len() {
                processes.push(ServerProcess { first_file, is_closed: *close != Close::Crash });
                first_file = file + 1;
            }
        }
        let (_folder, log) = store(&writer);
        let (found, ending) = walk(&log, 1).unwrap();
        prop_assert_eq!(&found, &writer.groups);
        prop_assert_eq!(ending.place, found.last().unwrap().end);
        prop_assert_eq!(ending.gtids.to_string(), writer.gtids());
        prop_assert_eq!(ending.processes, processes);
        prop_assert_eq!(ending.checkpoint, Some(log.last));
        let (_, last_close) = files[files.len() - 1];
        prop_assert_eq!(ending.is_rotated, last_close == Close::Rotate);
        prop_assert_eq!(log.is_in_use(), last_close == Close::Crash);

        for (gtids, file) in gtids_at_starts.into_iter().zip(1..) {
            let (place, position) = log.start_of(file).unwrap();
            prop_assert_eq!(place, found.iter().find(|group| group.start.file == file).unwrap().start);
            prop_assert_eq!(position.to_string(), gtids);
            prop_assert_eq!(walk(&log, file).unwrap().1.gtids.to_string(), writer.gtids());
        }
        for (written, Expected { end, .. }) in files.iter().flat_map(|(groups, _)| groups).zip(found) {
            let number = match written.work {
                Work::Transaction { number, .. } | Work::CreateSelect { number, .. } => Some(number),
                _ => None,
            };
            prop_assert_eq!(log.xid_at(&BinlogPosition { file: log.name(end.file), offset: end.offset }), number);
        }
    }

    /// The last file is left out, in which damage at the very end cannot be told from a tear.
    #[test]
    fn a_changed_bit_or_a_cut_in_a_closed_file_is_damage(groups in groups(70_000), place: Index, bit in 0..8u8) {
        let mut writer = Writer::new(true);
        writer.add_file(&groups, Close::Rotate);
        let sound = writer.files[0].clone();
        let offset = writer.header_end + place.index(sound.len() - writer.header_end);
        writer.add_file(&groups, Close::Shutdown);
        let (_folder, log) = store(&writer);
        let mut changed = sound.clone();
        changed[offset] ^= 1u8 << bit;
        for (bytes, harmed) in [(&changed[..], offset), (&sound[..sound.len() - 1], sound.len() - 1)] {
            fs::write(log.path(1), bytes).unwrap();
            let error = walk(&log, 1).unwrap_err();
            let is_named = matches!(&error, Error::Damaged { path, offset } if *path == log.path(1) && *offset <= harmed as u64);
            prop_assert!(is_named, "{error}");
        }
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn a_crash_at_any_byte_leaves_the_whole_groups_before_it(groups in groups(100), has_checksums: bool) {
        let mut writer = Writer::new(has_checksums);
        writer.add_file(&groups, Close::Crash);
        let (_folder, log) = store(&writer);
        let file = fs::File::options().write(true).open(log.path(1)).unwrap();
        for length in (0..=writer.files[0].len() as u64).rev() {
            file.set_len(length).unwrap();
            if length < writer.header_end as u64 {
                prop_assert!(matches!(walk(&log, 1), Err(Error::Damaged { offset: 0, .. })), "at {length}");
                continue;
            }
            let whole = &writer.groups[..writer.groups.partition_point(|group| group.end.offset <= length)];
            let (found, ending) = walk(&log, 1).unwrap();
            prop_assert_eq!(found, whole, "at {}", length);
            prop_assert_eq!(ending.gtids.to_string(), whole.last().map_or("", |group| &group.gtids));
        }
    }
}
