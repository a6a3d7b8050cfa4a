//! Inserts and deletes on an index page against a list of records.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use recover_format::page::{IndexPage, RecordFormat};

use super::{EXTENDED, INIT_PAGE, PAGE_SIZE, Run, seeded, varints};

const DELETE_MARK: u8 = 0x20;

#[derive(Clone, Debug)]
struct Record {
    /// What precedes the fixed header.
    header: Vec<u8>,
    data: Vec<u8>,
    is_marked: bool,
    origin: usize,
}

impl Record {
    fn size(&self, format: RecordFormat) -> usize {
        self.header.len() + format.header_size() + self.data.len()
    }
}

#[derive(Clone, Debug)]
enum Step {
    Insert { at: Index, data: Vec<u8>, header_length: usize, is_marked: bool },
    Delete(Index),
}

/// Few different bytes, so that neighbours often share some.
fn step(inserts: u32, deletes: u32) -> impl Strategy<Value = Step> {
    let insert = (any::<Index>(), vec(1..3_u8, 1..30), 1..4_usize, any::<bool>());
    prop_oneof![
        inserts => insert.prop_map(|(at, data, header_length, is_marked)| Step::Insert { at, data, header_length, is_marked }),
        deletes => any::<Index>().prop_map(Step::Delete),
    ]
}

/// The page grows, and then shrinks, so that groups of the directory both split and merge.
fn steps() -> impl Strategy<Value = Vec<Step>> {
    (vec(step(4, 1), 0..150), vec(step(1, 3), 0..150)).prop_map(|(early, late)| [early, late].concat())
}

fn count_shared<'a>(left: impl Iterator<Item = &'a u8>, right: impl Iterator<Item = &'a u8>) -> usize {
    left.zip(right).take_while(|(left, right)| left == right).count()
}

/// What a server knows of a page when it logs a change to it.
struct Model {
    format: RecordFormat,
    /// In key order.
    records: Vec<Record>,
    /// The records that can be reused, the next one last.
    freed: Vec<Record>,
    /// Where each record starts that has a heap number, in their order; then where the heap ends.
    heap: Vec<usize>,
}

impl Model {
    fn new(format: RecordFormat) -> Self {
        Self { format, records: Vec::new(), freed: Vec::new(), heap: vec![format.heap_start()] }
    }

    fn is_compact(&self) -> bool {
        self.format == RecordFormat::Compact
    }

    fn start(&self, record: &Record) -> usize {
        record.origin - self.format.header_size() - record.header.len()
    }

    fn predecessor(&self, position: usize) -> usize {
        self.records[..position].last().map_or(0, |record| record.origin - self.format.infimum())
    }

    /// Returns the payload of the log record.
    fn take(&mut self, step: Step) -> Option<Vec<u8>> {
        match step {
            Step::Insert { at, data, header_length, is_marked } => {
                // As the ends of REDUNDANT fields: the last has all the data.
                let mut header = vec![0; header_length];
                header[0] = data.len() as u8;
                Some(
                    self.insert(
                        at.index(self.records.len() + 1),
                        Record { header, data, is_marked, origin: 0 },
                    ),
                )
            }
            Step::Delete(_) if self.records.is_empty() => None,
            Step::Delete(at) => Some(self.delete(at.index(self.records.len()))),
        }
    }

    fn insert(&mut self, position: usize, mut record: Record) -> Vec<u8> {
        let format = self.format;
        let reused = self.freed.pop_if(|freed| freed.size(format) >= record.size(format));
        let top = self.heap[self.heap.len() - 1];
        let start = reused.as_ref().map_or(top, |freed| self.start(freed));
        record.origin = start + record.header.len() + format.header_size();
        let mut operands = vec![self.predecessor(position)];
        match &reused {
            None => self.heap.push(top + record.size(format)),
            Some(freed) if self.is_compact() => {
                operands.push(
                    record.origin.abs_diff(freed.origin) * 2 + usize::from(record.origin < freed.origin),
                );
            }
            Some(_) => {}
        }
        let (shared_header, shared_data) = self.records[..position].last().map_or((0, 0), |before| {
            let header = count_shared(before.header.iter().rev(), record.header.iter().rev());
            (header, count_shared(before.data.iter(), record.data.iter()))
        });
        let literal_header = &record.header[..record.header.len() - shared_header];
        let shape =
            if self.is_compact() { literal_header.len() << 1 } else { (record.header.len() - 1) << 1 | 1 };
        operands.extend([shape << 2 | usize::from(record.is_marked) << 1, shared_header, shared_data]);
        let subtype = 4 + 2 * u8::from(self.is_compact()) + u8::from(reused.is_some());
        let payload =
            [&[subtype][..], &varints(&operands), literal_header, &record.data[shared_data..]].concat();
        self.records.insert(position, record);
        payload
    }

    fn delete(&mut self, position: usize) -> Vec<u8> {
        let record = self.records.remove(position);
        let predecessor = self.predecessor(position);
        let payload = if self.is_compact() {
            [vec![9], varints(&[predecessor, record.header.len(), record.data.len()])].concat()
        } else {
            [vec![8], varints(&[predecessor])].concat()
        };
        if self.start(&record) == self.heap[self.heap.len() - 2] {
            self.heap.pop();
        } else {
            self.freed.push(record);
        }
        payload
    }

    fn check(&self, page: &[u8]) {
        let format = self.format;
        let index = IndexPage(page);
        let mut origins = vec![format.infimum()];
        for record in &self.records {
            let start = self.start(record);
            assert_eq!(page[start..][..record.header.len()], record.header);
            assert_eq!(page[record.origin..][..record.data.len()], record.data);
            assert_eq!(page[record.origin - format.header_size()] & DELETE_MARK != 0, record.is_marked);
            let heap_number = usize::from(format.heap_number(page, record.origin).unwrap());
            assert_eq!(self.heap[heap_number - 2], start);
            origins.push(record.origin);
        }
        origins.push(format.supremum());
        for pair in origins.windows(2) {
            assert_eq!(format.next(page, pair[0]).unwrap(), pair[1]);
        }

        let top = self.heap[self.heap.len() - 1];
        let used: usize = self.records.iter().map(|record| record.size(format)).sum();
        assert_eq!(usize::from(index.record_count()), self.records.len());
        assert_eq!(usize::from(index.heap_count()), self.heap.len() + 1);
        assert_eq!(usize::from(index.heap_top()), top);
        assert_eq!(usize::from(index.garbage()), top - format.heap_start() - used);
        assert_eq!(usize::from(index.free_list()), self.freed.last().map_or(0, |freed| freed.origin));

        let owned = |origin: &usize| usize::from(format.owned(page, *origin).unwrap());
        let groups: Vec<_> = origins.split_inclusive(|origin| owned(origin) > 0).collect();
        assert_eq!(usize::from(index.slot_count()), groups.len());
        for (slot, group) in groups.iter().enumerate() {
            let owner = group[group.len() - 1];
            assert_eq!((index.slot(slot).unwrap(), owned(&owner)), (owner, group.len()));
            let smallest = if slot == 0 || slot + 1 == groups.len() { 1 } else { 4 };
            assert!((smallest..=8).contains(&group.len()), "slot {slot} owns {}", group.len());
        }
    }
}

fn empty_page(is_compact: bool) -> (Vec<u8>, Model) {
    let mut page = vec![0xEE; PAGE_SIZE];
    Run::default().add(INIT_PAGE, &[]).add(EXTENDED, &[u8::from(is_compact)]).apply(&mut page).unwrap();
    (page, Model::new(if is_compact { RecordFormat::Compact } else { RecordFormat::Redundant }))
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn a_page_has_the_records_of_the_list_and_a_sound_directory(is_compact: bool, steps in steps()) {
        let (mut page, mut model) = empty_page(is_compact);
        for step in steps {
            let Some(payload) = model.take(step) else { continue };
            prop_assert_eq!(Run::default().add(EXTENDED, &payload).apply(&mut page).ok(), Some(1));
            model.check(&page);
        }
    }

    /// What damage leads to is open, but it is no panic, and the header before the index's own stays as it is.
    #[test]
    fn damage_to_the_page_stays_within_its_records(
        is_compact: bool,
        steps in steps(),
        damage in vec((prop_oneof![38..56_usize, 94..900_usize, PAGE_SIZE - 40..PAGE_SIZE - 8], any::<u8>()), 1..6),
    ) {
        let (mut page, mut model) = empty_page(is_compact);
        let damaged_from = steps.len() / 3;
        for (count, step) in steps.into_iter().enumerate() {
            if count == damaged_from {
                for (offset, byte) in &damage {
                    page[*offset] = *byte;
                }
            }
            let Some(payload) = model.take(step) else { continue };
            let header = page[..38].to_vec();
            if Run::default().add(EXTENDED, &payload).apply(&mut page).is_err() {
                prop_assert!(count >= damaged_from);
                break;
            }
            prop_assert_eq!(&page[..38], &header[..]);
        }
    }
}
