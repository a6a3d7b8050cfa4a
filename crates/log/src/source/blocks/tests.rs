//! Random mini-transactions in blocks, held against the list that they were made from.

use std::fs;
use std::path::Path;

use fastrand::Rng;
use recover_crypto::Keys;
use recover_format::checksum::end_with_crc;
use recover_format::{Lsn, Stored};
use recover_storage::Storage;

use super::block::{self, BLOCK_SIZE, Block, PAYLOAD_OFFSET, PLAIN_PAYLOAD};
use super::header::{FileHeader, RING_START};
use super::part::BlockPart;
use crate::{Item, Log, MiniTransaction, recv_scan_log};

const FILE_SIZE: usize = 4 << 20;
const BLOCK: usize = BLOCK_SIZE as usize;
const ROOM: usize = PLAIN_PAYLOAD as usize;
/// Shortly before block numbers begin again.
const FIRST: Lsn = Lsn((1 << 39) - 100 * BLOCK_SIZE + PAYLOAD_OFFSET);

struct Model {
    blocks: Vec<Block>,
    /// Where each mini-transaction with a record starts.
    starts: Vec<Lsn>,
    /// Where each ends, the empty ones too.
    ends: Vec<Lsn>,
}

fn lsn_at(offset: usize) -> Lsn {
    FIRST + (offset / ROOM * BLOCK + offset % ROOM) as u64
}

impl Model {
    fn new(random: &mut Rng) -> Self {
        let (mut joined, mut boundaries, mut starts) = (Vec::new(), vec![0], Vec::new());
        while joined.len() < 150_000 {
            // Some are empty, and some span several blocks.
            let records = [0, 1, 1, 1, 2, 30][random.usize(..6)];
            if records > 0 {
                starts.push(lsn_at(joined.len()));
            }
            for number in 0..records {
                let size = random.usize(20..120);
                // A write to a page, or another to the same. Its zeros must not be taken for an end.
                let mut record = vec![0x30 | if number == 0 { 0 } else { 0x80 }, (size - 16) as u8, 5, 9, 50];
                record.resize(size, random.u8(..2));
                joined.extend(record);
            }
            joined.push(0);
            boundaries.push(joined.len());
        }
        let mut blocks = Vec::new();
        for start in (0..=joined.len()).step_by(ROOM) {
            let payload = &joined[start..joined.len().min(start + ROOM)];
            let first = boundaries.iter().find(|boundary| (start..start + ROOM).contains(boundary));
            blocks.push(block::encode(lsn_at(start), payload, first.map(|first| first - start), ROOM));
        }
        Self { blocks, starts, ends: boundaries.into_iter().map(lsn_at).collect() }
    }

    /// With its first block at that `place` of the ring.
    fn ring(&self, path: &Path, place: usize) -> Log {
        let mut file = FileHeader::encode(FIRST, "MariaDB 10.5.23").0.to_vec();
        let checkpoint = &mut file[BLOCK..2 * BLOCK];
        (RING_START + (place * BLOCK) as u64 + PAYLOAD_OFFSET).store(&mut checkpoint[16..24]);
        end_with_crc(checkpoint);
        file.resize(FILE_SIZE, 0);
        let (ring, _) = file[RING_START as usize..].as_chunks_mut();
        for (number, block) in self.blocks.iter().enumerate() {
            ring[(place + number) % ring.len()] = *block;
        }
        fs::write(path, file).unwrap();
        Log::open(path, &Keys::default()).unwrap()
    }

    /// With so many blocks at the end of a first file, and the rest in a second.
    fn archive(&self, folder: &Path, in_first: usize) -> Log {
        let capacity = BlockPart::new(folder, Lsn(0), FILE_SIZE as u64).end().0;
        let second = block::start_of(FIRST) + (in_first * BLOCK) as u64;
        let (early, late) = self.blocks.split_at(in_first);
        for (name, start, blocks) in
            [(Lsn(second.0 - capacity), block::start_of(FIRST), early), (second, second, late)]
        {
            let part = BlockPart::new(folder, name, FILE_SIZE as u64);
            let mut file = BlockPart::encode_header(None).to_vec();
            file.resize(part.file_offset(start) as usize, 0);
            file.extend(blocks.as_flattened());
            file.resize(FILE_SIZE, 0);
            fs::write(&part.path, file).unwrap();
        }
        Log::open_folder(&Storage::default(), folder, &Keys::default()).unwrap().remove(0)
    }
}

/// Where the mini-transactions with records start, and where the log ends.
fn scan(log: &Log, chunk: u64) -> (Vec<Lsn>, Lsn) {
    let note = |starts: &mut Vec<Lsn>, mini_transaction: &MiniTransaction<'_>| {
        if let Some(item) = mini_transaction.items().next() {
            assert!(matches!(item?, Item::Run { .. }));
            starts.push(mini_transaction.start);
        }
        Ok(())
    };
    let mut found = Vec::new();
    let end = recv_scan_log(log, FIRST, chunk, note, |_, starts| {
        found.extend(starts);
        true
    });
    (found, end.unwrap())
}

#[test]
fn a_scan_finds_every_mini_transaction_across_a_wrap_and_two_files() {
    for seed in 0..8 {
        let (mut random, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let model = Model::new(&mut random);
        let before_wrap = random.usize(1..model.blocks.len());
        let place = (FILE_SIZE - RING_START as usize) / BLOCK - before_wrap;
        for log in [model.ring(&folder.path().join("ring"), place), model.archive(folder.path(), before_wrap)]
        {
            let (starts, end) = scan(&log, random.u64(600..40_000));
            assert_eq!(Some(&end), model.ends.last(), "seed {seed}");
            assert!(starts == model.starts, "seed {seed}");
        }
    }
}

#[test]
fn the_log_ends_with_the_last_mini_transaction_before_a_bad_block() {
    for seed in 0..20 {
        let (mut random, folder) = (Rng::with_seed(seed), tempfile::tempdir().unwrap());
        let mut model = Model::new(&mut random);
        let bad = random.usize(1..model.blocks.len());
        model.blocks[bad][random.usize(..BLOCK)] ^= 1;
        let expected = model.ends.iter().rfind(|end| **end < lsn_at(bad * ROOM)).unwrap();
        assert_eq!(scan(&model.ring(&folder.path().join("ring"), 0), 4096).1, *expected, "seed {seed}");
    }
}
