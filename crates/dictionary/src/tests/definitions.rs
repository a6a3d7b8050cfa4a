//! Rows of the `SYS_*` tables against the indexes that they stand for.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use recover_btree::{DELETE_MARK, FieldType, Row};
use recover_format::IndexId;
use recover_format::page::RecordFormat;

use super::sandbox::{Column, Field, PRIMARY, Sandbox, TABLE, Writer};
use super::seeded;
use crate::{Dictionary, Source};

const UTF8MB4: u32 = 45 << 16;
const BINARY: u32 = 63 << 16 | 0x400;
const NOT_NULL: u32 = 0x100;
const VIRTUAL: u32 = 0x2000;

/// An SQL type as the dictionary has it, and its fixed length in a REDUNDANT and in a COMPACT record.
#[derive(Clone, Copy, Debug)]
struct Type {
    main: u32,
    precise: u32,
    length: u32,
    fixed: [u16; 2],
    is_long: bool,
}

const TYPES: [Type; 7] = [
    // INT, DOUBLE
    Type { main: 6, precise: 0, length: 4, fixed: [4, 4], is_long: false },
    Type { main: 10, precise: 0, length: 8, fixed: [8, 8], is_long: false },
    // BINARY(16), CHAR(10), CHAR(255)
    Type { main: 3, precise: BINARY, length: 16, fixed: [16, 16], is_long: false },
    Type { main: 13, precise: UTF8MB4, length: 40, fixed: [40, 0], is_long: false },
    Type { main: 13, precise: UTF8MB4, length: 1020, fixed: [0, 0], is_long: true },
    // VARCHAR(60), BLOB
    Type { main: 12, precise: UTF8MB4, length: 240, fixed: [0, 0], is_long: false },
    Type { main: 5, precise: BINARY, length: 10, fixed: [0, 0], is_long: true },
];
/// The one of them that is indexed by a prefix here.
const VARCHAR: u32 = 12;
const PREFIX: u16 = 12;

#[derive(Clone, Copy, Debug)]
struct Stored {
    of_type: Type,
    is_nullable: bool,
}

/// A field of a key: its column, its prefix and whether it is descending.
type Part = (usize, u16, bool);
/// Of a field: its fixed length, and whether it is nullable, long and descending.
type Traits = (u16, bool, bool, bool);

fn traits(field: &FieldType) -> Traits {
    (field.fixed_length, field.is_nullable, field.is_long, field.is_descending)
}

/// Turns picks into a key in which no column occurs twice.
fn key(columns: &[Stored], picks: &[(Index, bool, bool)]) -> Vec<Part> {
    let mut parts = Vec::<Part>::new();
    for &(pick, wants_prefix, is_descending) in picks {
        let column = pick.index(columns.len());
        if parts.iter().all(|part| part.0 != column) {
            let has_prefix = wants_prefix && columns[column].of_type.main == VARCHAR;
            parts.push((column, if has_prefix { PREFIX } else { 0 }, is_descending));
        }
    }
    parts
}

fn declare(parts: &[Part]) -> Vec<Field> {
    let field = |&(column, prefix, is_descending): &Part| Field {
        column: format!("c{column}"),
        prefix,
        is_descending,
    };
    parts.iter().map(field).collect()
}

#[test]
fn rows_load_as_the_indexes_that_they_describe() {
    let sandbox = Sandbox::new();
    let column =
        (select(&TYPES), any::<bool>()).prop_map(|(of_type, is_nullable)| Stored { of_type, is_nullable });
    let inputs = (
        select(&[RecordFormat::Redundant, RecordFormat::Compact]),
        prop::collection::vec(column, 1..9),
        prop::collection::vec(any::<(Index, bool, bool)>(), 0..4),
        prop::collection::vec(any::<(Index, bool, bool)>(), 1..4),
    );
    let outcome = seeded(200).run(&inputs, |(format, columns, primary, secondary)| {
        let [primary, secondary] = [primary, secondary].map(|picks| key(&columns, &picks));
        let pool = sandbox.pool();
        let writer = Writer::new(&pool);
        let row = writer.table(format);
        for (position, Stored { of_type, is_nullable }) in columns.iter().enumerate() {
            let precise_type = of_type.precise | if *is_nullable { 0 } else { NOT_NULL };
            let column = Column {
                name: format!("c{position}"),
                main_type: of_type.main,
                precise_type,
                length: of_type.length,
            };
            writer.column(TABLE, position, &column, 0);
        }
        // Neither a deleted column nor a virtual one has a field in the rows.
        let extra = Column { name: "extra".into(), main_type: 6, precise_type: 0, length: 4 };
        writer.column(TABLE, columns.len(), &extra, DELETE_MARK);
        writer.column(TABLE, 1 << 16, &Column { precise_type: VIRTUAL, ..extra }, 0);
        writer.index(PRIMARY, b"PRIMARY", if primary.is_empty() { 1 } else { 3 }, &declare(&primary));
        writer.index(IndexId(2001), b"plain", 0, &declare(&secondary));
        writer.index(
            IndexId(2002),
            b"virtual",
            128,
            &[Field { column: "extra".into(), prefix: 0, is_descending: false }],
        );
        writer.index(IndexId(2003), b"\xFFunfinished", 0, &declare(&secondary));
        writer.index(IndexId(2004), b"corrupt", 16, &declare(&secondary));
        let table = writer.dictionary.load(&row).unwrap().unwrap();

        let traits_of = |&(column, _, is_descending): &Part| {
            let Stored { of_type, is_nullable } = columns[column];
            let fixed = of_type.fixed[usize::from(format == RecordFormat::Compact)];
            (fixed, is_nullable, of_type.is_long, is_descending)
        };
        let holds = |parts: &[Part], column| parts.iter().any(|part| part.0 == column && part.1 == 0);
        let hidden = |length| (length, false, false, false);
        let mut expected: Vec<_> = primary.iter().map(traits_of).collect();
        let mut places: Vec<_> =
            primary.iter().map(|part| if part.1 == 0 { Some(part.0) } else { None }).collect();
        if primary.is_empty() {
            expected.push(hidden(6));
        }
        let key_fields = expected.len();
        expected.extend([hidden(6), hidden(7)]);
        places.resize(expected.len(), None);
        for column in (0..columns.len()).filter(|column| !holds(&primary, *column)) {
            expected.push(traits_of(&(column, 0, false)));
            places.push(Some(column));
        }
        let layout = &table.clustered.layout;
        prop_assert_eq!((layout.format, layout.key_fields), (format, key_fields));
        prop_assert_eq!(&Vec::from_iter(layout.fields.iter().map(traits)), &expected);

        let mut entry = Vec::new();
        for part in &secondary {
            let place = places.iter().position(|column| *column == Some(part.0)).unwrap();
            entry.push((Source::Stored(place), usize::from(part.1), traits_of(part)));
        }
        for (place, traits) in expected[..key_fields].iter().enumerate() {
            if !primary.get(place).is_some_and(|part| holds(&secondary, part.0)) {
                entry.push((Source::Stored(place), 0, *traits));
            }
        }
        prop_assert_eq!(
            Vec::from_iter(table.secondary.iter().map(|index| &index.name)),
            ["plain", "virtual"]
        );
        let index = &table.secondary[0];
        let loaded = index.fields.iter().zip(&index.tree.layout.fields).map(|(field, of_type)| {
            (field.source, field.prefix.map_or(0, |prefix| prefix.bytes), traits(of_type))
        });
        prop_assert_eq!(Vec::from_iter(loaded), entry);
        prop_assert_eq!(table.secondary[1].fields[0].source, Source::Virtual(0));

        let shape = writer.dictionary.shape(&row).unwrap();
        prop_assert_eq!(shape.columns.len(), columns.len() + 1);
        prop_assert_eq!(shape.indexes, [&b"PRIMARY"[..], b"plain", b"virtual", b"corrupt"]);
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn a_definition_that_a_server_wrote_reads_its_rows() {
    let sandbox = Sandbox::new();
    let pool = sandbox.pool();
    let dictionary = Dictionary::open(&pool).unwrap();
    let row = dictionary.all_tables().unwrap().into_iter().find(|row| row.name == b"shop/customers").unwrap();
    let table = dictionary.load(&row).unwrap().unwrap();
    let Source::Stored(name) = table.secondary[0].fields[0].source else { panic!("the name is stored") };
    let mut names = Vec::new();
    let mut row = Row::default();
    let scanned = table.clustered.scan(&pool, &[], |record| {
        row.load(&table.clustered.layout, record)?;
        names.push(String::from_utf8_lossy(row.get(name).bytes()).into_owned());
        Ok(())
    });
    scanned.unwrap();
    assert_eq!(names, Vec::from_iter((1..=1000).map(|id| format!("Customer {id}"))));
}

#[test]
fn an_index_on_a_column_that_is_not_there_is_refused() {
    let sandbox = Sandbox::new();
    let pool = sandbox.pool();
    let writer = Writer::new(&pool);
    let row = writer.table(RecordFormat::Compact);
    writer.index(PRIMARY, b"PRIMARY", 3, &declare(&[(0, 0, false)]));
    let message = writer.dictionary.load(&row).unwrap_err().to_string();
    assert!(message.contains("definition of test/t is inconsistent"), "{message}");
}
