//! What the SQL layer stores: tables with their values, views, triggers, `ddl_recovery.log`, and encoded names.

use recover_schema::ddl_log::{self, DdlLog};
use recover_schema::definition::{Additions, Definition};
use recover_schema::frm::{self, Frm};
use recover_schema::objects::{Trigger, View, create_schema};
use recover_schema::value::{self, Inflater};
use recover_schema::{ColumnShape, Shape, TableName, decode_name};

use crate::input::Folder;

/// The first byte chooses: `f` for a `.frm` file, `p` for a `.par` file, `t` for a `.TRG` file, `o` for `db.opt`,
/// `z` for a compressed value, `d` for the DDL log, or `n` for a name.
pub fn definitions(input: &[u8]) -> bool {
    match input {
        [b'f', bytes @ ..] => table(bytes),
        [b'p', bytes @ ..] => frm::partition_count(bytes).is_some(),
        [b't', bytes @ ..] => Trigger::parse_all(bytes)
            .is_ok_and(|triggers| triggers.iter().map(Trigger::headline).any(|line| !line.is_empty())),
        [b'o', bytes @ ..] => create_schema("shop", bytes).len() > create_schema("shop", b"").len(),
        [b'z', bytes @ ..] => compressed_value(bytes),
        [b'd', bytes @ ..] => statements(bytes),
        [b'n', bytes @ ..] => name(bytes),
        _ => false,
    }
}

fn table(bytes: &[u8]) -> bool {
    frm::harm(bytes.len() as u64, bytes);
    frm::is_of_innodb(bytes);
    frm::is_partitioned(bytes);
    frm::declared_partitions(bytes);
    if let Ok(definition) = Definition::parse(bytes) {
        values(&definition, bytes);
    }
    if let Ok(view) = View::parse(bytes) {
        view.create_statement("v");
        view.dependencies();
    }
    let Some(definition) = Frm::parse(bytes) else {
        return frm::is_view(bytes) || frm::is_of_other_engine(bytes);
    };
    let id = ColumnShape { name: b"id".to_vec(), is_nullable: false, length: 4 };
    let shape = Shape { columns: vec![id], indexes: vec![b"PRIMARY".to_vec()] };
    definition.has_columns(&shape);
    definition.distance(&shape, 0);
    true
}

/// Takes the end of `bytes` for a value of each column, in the right length and in wrong ones.
fn values(definition: &Definition, bytes: &[u8]) {
    let mut out = definition.create_statement("t", &Additions::default());
    definition.clustered_key();
    for column in &definition.columns {
        for length in [column.storage().length, 0, 3, 9] {
            let stored = &bytes[bytes.len().saturating_sub(length)..];
            out.clear();
            let _ = value::write_literal(&mut out, column, stored);
            let _ = value::write_plain(&mut out, column, stored);
            let _ = value::labels(column, stored);
        }
    }
}

fn compressed_value(bytes: &[u8]) -> bool {
    Inflater::inflated_length(bytes);
    let mut inflater = Inflater::default();
    bytes.chunks(5).all(|piece| inflater.push(piece, &mut |_| {}).is_ok()) && inflater.finish().is_ok()
}

fn statements(bytes: &[u8]) -> bool {
    let folder = Folder::new();
    folder.write(ddl_log::FILE_NAME, bytes);
    let log = DdlLog::read(&folder.path);
    for (_, step) in log.running_steps() {
        decode_name(&step.table);
    }
    for slot in log.0.values() {
        assert!(log.steps_after(slot).count() <= log.0.len(), "a chain of steps is a cycle");
    }
    !log.0.is_empty()
}

fn name(bytes: &[u8]) -> bool {
    decode_name(&String::from_utf8_lossy(bytes));
    let _ = TableName::of_file(bytes);
    let Ok(name) = TableName::new(bytes) else { return false };
    name.whole_table().to_string();
    name.is_intermediate();
    let file = name.file("/copy".as_ref(), "ibd");
    assert!(file.starts_with("/copy") && !file.iter().any(|part| part == ".."), "{file:?} leaves the copy");
    true
}
