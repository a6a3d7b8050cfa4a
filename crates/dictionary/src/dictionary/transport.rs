//! The `.cfg` file that `IMPORT TABLESPACE` reads (`row_quiesce_write_cfg`). A number has 4 bytes unless it says
//! otherwise. A name is its length with a NUL, and then both.
//!
//! ```text
//! | 1 | host | table | next AUTO_INCREMENT: 8 | page size | flags | count | columns | count | indexes |
//!
//! column  | PRTYPE | MTYPE | LEN | 5 x longest + shortest character | position | is in a key | longest prefix | name |
//! index   | id: 8 | tablespace | root | TYPE | 0 | declared | key fields | nullable | count | name | fields |
//! field   | prefix | fixed length, with bit 31 for DESC | name |
//! ```

use recover_btree::{FieldType, RecordLayout, Result};

use super::load::Declared;
use crate::column::Column;
use crate::{Dictionary, IndexRow, Table, TableRow};

const VERSION: usize = 1;
const DESCENDING: usize = 1 << 31;
const SYSTEM_TYPE: u64 = 8;
/// With their precise types and lengths.
const SYSTEM_COLUMNS: [(&str, u64, usize); 3] =
    [("DB_ROW_ID", 0x100, 6), ("DB_TRX_ID", 0x101, 6), ("DB_ROLL_PTR", 0x102, 7)];

#[derive(Default)]
struct Writer(Vec<u8>);

impl Writer {
    fn numbers(&mut self, numbers: &[usize]) {
        for number in numbers {
            self.0.extend((*number as u32).to_be_bytes());
        }
    }

    fn name(&mut self, name: &[u8]) {
        self.numbers(&[name.len() + 1]);
        self.0.extend(name);
        self.0.push(0);
    }
}

/// A field of an index. An instantly dropped one has no name.
#[derive(Clone)]
struct Field {
    name: Vec<u8>,
    prefix: u16,
}

impl Field {
    fn whole(name: &[u8]) -> Self {
        Self { name: name.to_vec(), prefix: 0 }
    }
}

impl Dictionary<'_> {
    /// The `.cfg` file of a table that has been [loaded](Self::load).
    pub fn transport_file(&self, row: &TableRow, table: &Table, auto_increment: u64) -> Result<Vec<u8>> {
        let columns = self.columns(row.id)?;
        let mut indexes = Vec::new();
        for index in self.indexes(row.id)?.into_iter().filter(|index| !index.is_being_built()) {
            let to_field =
                |field: Declared| Field { name: columns[field.column].name.clone(), prefix: field.prefix };
            let fields: Vec<_> = self.declared(row, &index, &columns)?.into_iter().map(to_field).collect();
            indexes.push((index, fields));
        }
        let declared_key =
            indexes.iter().find(|(index, _)| index.is_clustered()).map(|(_, fields)| fields.clone());
        let mut key = declared_key.unwrap_or_default();
        key.resize(table.clustered.layout.key_fields, Field::whole(SYSTEM_COLUMNS[0].0.as_bytes()));

        let mut file = Writer::default();
        file.numbers(&[VERSION]);
        file.name(b"recover");
        file.name(&row.name);
        file.0.extend(auto_increment.to_be_bytes());
        file.numbers(&[self.source.flags(row.space)?.page_size().bytes(), row.portable_flags() as usize]);
        let ordered = indexes.iter().filter(|(index, _)| !index.is_fulltext()).flat_map(|(_, fields)| fields);
        write_columns(&mut file, &columns, &ordered.chain(&key).collect::<Vec<_>>());
        file.numbers(&[indexes.len()]);
        for (index, mut fields) in indexes {
            let layout = if index.is_clustered() {
                fields = fields_of_rows(&key, table, &columns);
                Some(&table.clustered.layout)
            } else if let Some(secondary) = table.secondary.iter().find(|other| other.tree.id == index.id) {
                let is_held =
                    |field: &&Field| fields.iter().any(|own| own.name == field.name && own.prefix == 0);
                let lacking: Vec<_> =
                    key.iter().filter(|field| index.is_spatial() || !is_held(field)).cloned().collect();
                fields.extend(lacking);
                Some(&secondary.tree.layout)
            } else {
                None
            };
            write_index(&mut file, &index, &fields, layout);
        }
        Ok(file.0)
    }
}

/// In the order of the records, which instant changes make differ from that of the columns.
fn fields_of_rows(key: &[Field], table: &Table, columns: &[Column]) -> Vec<Field> {
    let mut fields = key.to_vec();
    fields.extend(SYSTEM_COLUMNS[1..].iter().map(|(name, ..)| Field::whole(name.as_bytes())));
    for column in table.columns.iter().skip(fields.len()) {
        fields.push(Field::whole(column.map_or(&[], |column| &columns[column].name)));
    }
    fields
}

/// `ordered` are the fields of all keys.
fn write_columns(file: &mut Writer, columns: &[Column], ordered: &[&Field]) {
    let system = SYSTEM_COLUMNS.map(|(name, precise_type, length)| Column {
        name: name.into(),
        main_type: SYSTEM_TYPE,
        precise_type,
        length,
    });
    let all: Vec<_> = columns.iter().filter(|column| !column.is_virtual()).chain(&system).collect();
    file.numbers(&[all.len()]);
    for (position, column) in all.into_iter().enumerate() {
        let prefixes: Vec<_> =
            ordered.iter().filter(|field| field.name == column.name).map(|field| field.prefix).collect();
        let longest = if prefixes.contains(&0) { 0 } else { prefixes.iter().copied().max().unwrap_or(0) };
        let (narrowest, widest) = column.character_widths();
        file.numbers(&[
            column.precise_type as usize,
            column.main_type as usize,
            column.length,
            5 * widest + narrowest,
        ]);
        file.numbers(&[position, usize::from(!prefixes.is_empty()), longest.into()]);
        file.name(&column.name);
    }
}

/// A FULLTEXT index has no `layout`.
fn write_index(file: &mut Writer, index: &IndexRow, fields: &[Field], layout: Option<&RecordLayout>) {
    let types = layout.map_or(&[][..], |layout| &layout.fields);
    let nullable = types.iter().filter(|field| field.is_nullable).count();
    let root = index.root.map_or(u32::MAX, |root| root.0);
    file.0.extend(index.id.0.to_be_bytes());
    file.numbers(&[index.space.0 as usize, root as usize, index.flags as usize, 0, index.field_count]);
    file.numbers(&[layout.map_or(0, |layout| layout.key_fields), nullable, fields.len()]);
    file.name(&index.name);
    for (position, field) in fields.iter().enumerate() {
        let stored = types.get(position).copied().unwrap_or(FieldType::fixed(0));
        let direction = if stored.is_descending { DESCENDING } else { 0 };
        let prefix = if layout.is_some() { field.prefix } else { 0 };
        file.numbers(&[prefix.into(), usize::from(stored.fixed_length) | direction]);
        file.name(&field.name);
    }
}
