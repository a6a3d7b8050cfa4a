//! What MariaDB has added to the `.frm` file: records of a type (1), a length and data, after the header (`extra2`).

use std::collections::BTreeMap;

use recover_format::Malformed;

use super::Period;
use super::cursor::{Cursor, name};
use crate::sql;

/// 12 bytes for each geometry column, with its `REF_SYSTEM_ID` at 7.
const GEOMETRIES: usize = 2;
/// `| name | name of its CHECK | start column: 2 | end column: 2 |`
const PERIOD: usize = 3;
/// `| start column: 2 | end column: 2 |`
const VERSIONING: usize = 4;
/// A byte for each key.
const KEY_FLAGS: usize = 5;
/// A list for the table, for each column and for each key.
const ENGINE_OPTIONS: usize = 128;
/// A byte for each column.
const COLUMN_FLAGS: usize = 129;
/// `| column | length | name |` for each column whose type is a plugin's.
const TYPE_NAMES: usize = 130;
/// `| count: 2 | key: 2 | …`
const WITHOUT_OVERLAPS: usize = 131;
/// Whoever does not know a type from this one on must not use the table (`EXTRA2_ENGINE_IMPORTANT`).
const FIRST_IMPORTANT: usize = 128;

#[derive(Default)]
pub(super) struct Extras<'a> {
    pub geometries: &'a [u8],
    /// With its name, and that of the `CHECK` that it implies.
    pub period: Option<(String, String, Period)>,
    pub versioning: Option<Period>,
    pub key_flags: &'a [u8],
    pub column_flags: &'a [u8],
    pub type_names: BTreeMap<usize, &'a [u8]>,
    pub keys_without_overlaps: Vec<usize>,
    engine_options: Cursor<'a>,
}

fn read_period(data: &mut Cursor<'_>) -> Result<Period, Malformed> {
    Ok(Period { start: data.number(2)?, end: data.number(2)? })
}

/// One byte, or `FC` and two more.
fn read_small(data: &mut Cursor<'_>) -> Result<usize, Malformed> {
    match data.number(1)? {
        0xFC => data.number(2),
        number => Ok(number),
    }
}

impl<'a> Extras<'a> {
    pub(super) fn parse(mut records: Cursor<'a>) -> Result<Self, Malformed> {
        let mut extras = Self::default();
        // Before 10.0 this place held two slashes.
        while !records.0.is_empty() && !records.0.starts_with(b"//") {
            let kind = records.number(1)?;
            let mut data = Cursor(records.flexibly_counted()?);
            match kind {
                GEOMETRIES => extras.geometries = data.0,
                PERIOD => {
                    let (own, check) = (name(data.flexibly_counted()?)?, name(data.flexibly_counted()?)?);
                    extras.period = Some((own, check, read_period(&mut data)?));
                }
                VERSIONING => extras.versioning = Some(read_period(&mut data)?),
                KEY_FLAGS => extras.key_flags = data.0,
                ENGINE_OPTIONS => extras.engine_options = data,
                COLUMN_FLAGS => extras.column_flags = data.0,
                TYPE_NAMES => {
                    while !data.0.is_empty() {
                        let (column, length) = (read_small(&mut data)?, read_small(&mut data)?);
                        extras.type_names.insert(column, data.bytes(length)?);
                    }
                }
                WITHOUT_OVERLAPS => {
                    for _ in 0..data.number(2)? {
                        extras.keys_without_overlaps.push(data.number(2)?);
                    }
                }
                _ if kind >= FIRST_IMPORTANT => return Err(Malformed("it uses a feature of a later server")),
                _ => {}
            }
        }
        Ok(extras)
    }

    /// Appends the next list of the engine's options as SQL. A zero ends it, and each entry is:
    ///
    /// ```text
    /// | length: 1 | name | length: 2, with 0x8000 if the value was quoted | value |
    /// ```
    pub(super) fn write_next_options(&mut self, out: &mut Vec<u8>) -> Result<(), Malformed> {
        const QUOTED: usize = 0x8000;
        let list = &mut self.engine_options;
        while !list.0.is_empty() {
            let option = name(list.counted(1)?)?;
            if option.is_empty() {
                break;
            }
            let length = list.number(2)?;
            let value = list.bytes(length & !QUOTED)?;
            out.extend(format!(" {}=", sql::identifier(&option)).bytes());
            if length & QUOTED != 0 {
                sql::write_quoted(out, value);
            } else if !value.is_empty() && value.iter().all(u8::is_ascii_alphanumeric) {
                out.extend_from_slice(value);
            } else {
                out.extend(sql::identifier(&name(value)?).bytes());
            }
        }
        Ok(())
    }
}
