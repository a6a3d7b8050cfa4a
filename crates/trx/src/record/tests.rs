//! Undo records in each layer's forms, written out byte by byte.

use recover_btree::Value;
use recover_format::page::UndoPage;
use recover_format::{IndexId, Malformed, Reader, TableId, TrxId};

use super::{Field, IndexPlace, Kind, Logged, Section, Step, UndoRecord, Update};

/// Of table 40: key 1 had the value 1 in field 3, written by transaction 103. From a 10.11 server.
const UPDATE: &str = "1c 00 28 | 00 0000000067 e0b20000015b0110 | 04 80000001 | 01 03 04 80000001";
/// Of table 19: key 2, with a virtual column of value 3 that is the first field of index 28. From the same.
const INSERT: &str = "0b 08 13 | 04 80000002 | 000f 83ff f1 0005 01 1c 00 04 80000003";

fn bytes(text: &str) -> Vec<u8> {
    let digits: Vec<_> = text.chars().filter_map(|digit| digit.to_digit(16)).collect();
    digits.chunks(2).map(|pair| (pair[0] << 4 | pair[1]) as u8).collect()
}

#[test]
fn an_update_gives_the_old_version_and_the_old_values() -> Result<(), Malformed> {
    let bytes = bytes(UPDATE);
    let record = UndoRecord::parse(&bytes)?;
    assert_eq!((record.kind, record.table, record.may_change_keys), (Kind::Update, TableId(40), false));
    let step = Step::new(record, 1)?;
    let old = step.old.unwrap();
    assert_eq!(old.trx_id, TrxId(103));
    let pointer = old.roll_pointer;
    assert!(pointer.is_insert());
    assert_eq!((pointer.rollback_segment(), pointer.page().0, pointer.offset()), (0x32, 0x15b, 0x110));
    let mut updates = Vec::new();
    let rest = step.each_update(|update| {
        let Update::Stored { position, old: Logged::Whole(old) } = update else { panic!("another form") };
        updates.push((position, old.integer()));
        Ok(())
    })?;
    assert_eq!(updates, [(3, 0x8000_0001)]);
    assert!(rest.is_empty());
    Ok(())
}

#[test]
fn an_insert_gives_its_virtual_columns() -> Result<(), Malformed> {
    let bytes = bytes(INSERT);
    let step = Step::new(UndoRecord::parse(&bytes)?, 1)?;
    assert!(step.old.is_none());
    let mut section = Section::read(step.each_update(|_| panic!("an insert has no update vector"))?)?;
    let Some((Field::Virtual(mut places), Logged::Whole(value))) = section.next_entry()? else {
        panic!("another form")
    };
    assert_eq!(value.integer(), 0x8000_0003);
    assert_eq!(places.next_place()?, Some(IndexPlace { index: IndexId(28), position: 0 }));
    assert_eq!(places.next_place()?, None);
    assert!(section.next_entry()?.is_none());
    Ok(())
}

#[test]
fn a_prefix_that_was_fetched_for_purge_is_cut_off_again() -> Result<(), Malformed> {
    // The record had 22 bytes. 30 are logged, with a spatial status of 1.
    let logged = [bytes("f0ffffbfff 16 901e"), vec![1; 10], vec![2; 20]].concat();
    let in_record = [vec![1; 2], vec![2; 20]].concat();
    assert!(Logged::read(&mut Reader::new(&logged))?.value(&mut Vec::new()) == Value::External(&in_record));
    Ok(())
}

#[test]
fn only_the_start_of_a_record_passes_for_one() -> Result<(), Malformed> {
    let mut page = vec![0; 16 << 10];
    let mut undo = UndoPage(&mut page[..]);
    undo.create();
    let mut starts = Vec::new();
    for record in [INSERT, UPDATE, INSERT] {
        starts.push(usize::from(undo.first_free()));
        undo.append(&bytes(record))?;
    }
    let page = UndoPage(&page[..]);
    let found: Vec<_> =
        (0..=usize::from(u16::MAX)).filter(|offset| UndoRecord::at(page, *offset).is_ok()).collect();
    assert_eq!(found, starts);
    Ok(())
}
