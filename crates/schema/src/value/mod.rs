//! From the bytes that InnoDB stores to values. All is big-endian, and a signed integer has its top bit flipped, so
//! that bytes sort as the values do.
//!
//! | Type | Bytes |
//! |---|---|
//! | `FLOAT`, `DOUBLE` | IEEE 754, little-endian |
//! | `YEAR` | The year less 1900, or 0 |
//! | `ENUM` | The position of the member, from 1. 0 is the empty string that stands for a wrong value |
//! | `SET` | A bit for each member |
//! | `CHAR` | Padded with spaces, which are no part of the value |
//! | A geometry | Its SRID (4, little-endian), then WKB |
//! | `UUID` | Its five groups, in reverse order if that makes it sort by time |
//!
//! `decimal.rs` and `time.rs` draw the rest.

mod compressed;
mod decimal;
mod time;

use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};

pub use compressed::Inflater;
pub(crate) use decimal::decimal_size;
use recover_format::{Malformed, ensure};
pub(crate) use time::write_timestamp;

use crate::definition::{Column, ColumnType};
use crate::sql;

/// How a column's values are shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// [`write_plain`] gives a number.
    Number,
    /// [`write_plain`] gives ASCII that needs quotes but no escapes, such as a date.
    Quoted,
    /// [`write_plain`] gives the number of an `ENUM` or a `SET`, and [`labels`] its text.
    Listed,
    /// A [`string`] in the column's character set.
    Text,
    /// A [`string`] of bytes.
    Bytes,
}

impl Form {
    /// That of this column.
    pub fn of(column: &Column) -> Self {
        use ColumnType::*;
        match column.kind {
            Integer { .. } | Float | Double | Decimal { .. } | Bit | Year => Self::Number,
            Date | Time(_) | DateTime(_) | Timestamp(_) | Inet4 | Inet6 | Uuid { .. } => Self::Quoted,
            Enum(_) | Set(_) => Self::Listed,
            _ if column.collation.is_binary() => Self::Bytes,
            _ => Self::Text,
        }
    }
}

fn unsigned(bytes: &[u8]) -> u64 {
    bytes.iter().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

/// Of 1 to 8 bytes.
fn signed(bytes: &[u8]) -> i64 {
    unsigned(bytes).wrapping_sub(1 << (8 * bytes.len() - 1)) as i64
}

fn write_integer(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// The last `width` digits of `number`, with leading zeros.
fn write_padded(out: &mut Vec<u8>, mut number: u64, width: usize) {
    let start = out.len();
    out.resize(start + width, 0);
    for digit in out[start..].iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
}

fn write_display(out: &mut Vec<u8>, text: std::fmt::Arguments<'_>) {
    // Writing to memory cannot fail.
    let _ = out.write_fmt(text);
}

fn exactly<const SIZE: usize>(bytes: &[u8]) -> Result<[u8; SIZE], Malformed> {
    bytes.try_into().map_err(|_| Malformed("a value has not the size of its type"))
}

/// The value of a `FLOAT` or a `DOUBLE` as the server computes with it. `None` for other types.
pub fn floating(column: &Column, bytes: &[u8]) -> Result<Option<f64>, Malformed> {
    let number = match column.kind {
        ColumnType::Float => f32::from_le_bytes(exactly(bytes)?).into(),
        ColumnType::Double => f64::from_le_bytes(exactly(bytes)?),
        _ => return Ok(None),
    };
    ensure(number.is_finite(), "a FLOAT or a DOUBLE is no number")?;
    Ok(Some(number))
}

/// With the fewest digits that give the same bits again. The server reads a `FLOAT` by way of a `DOUBLE`.
fn write_floating(out: &mut Vec<u8>, column: &Column, number: f64) {
    if number == 0.0 && number.is_sign_negative() {
        return out.extend_from_slice(b"-0e0");
    }
    if let ColumnType::Float = column.kind {
        let short = format!("{:?}", number as f32);
        if short.parse().is_ok_and(|read: f64| read as f32 == number as f32 && read.abs() <= f32::MAX.into())
        {
            return out.extend_from_slice(short.as_bytes());
        }
    }
    write_display(out, format_args!("{number:?}"));
}

fn write_uuid(out: &mut Vec<u8>, stored: [u8; 16], swaps_all: bool) {
    let is_swapped = swaps_all || (stored[6] >= 0x80 && (1..=0x80).contains(&stored[8]));
    let groups =
        if is_swapped { [12..16, 10..12, 8..10, 6..8, 0..6] } else { [0..4, 4..6, 6..8, 8..10, 10..16] };
    let start = out.len();
    for group in groups {
        sql::write_digits(out, &stored[group]);
        out.push(b'-');
    }
    out.pop();
    out[start..].make_ascii_lowercase();
}

/// The text of a value that is no string. A `TIMESTAMP` is in UTC.
pub fn write_plain(out: &mut Vec<u8>, column: &Column, bytes: &[u8]) -> Result<(), Malformed> {
    use ColumnType::*;
    ensure(bytes.len() == column.storage().length, "a value has not the size of its type")?;
    match column.kind {
        Integer { is_signed: true, .. } => write_integer(out, signed(bytes)),
        Integer { .. } | Bit | Enum(_) | Set(_) => write_integer(out, unsigned(bytes)),
        Float | Double => write_floating(out, column, floating(column, bytes)?.unwrap_or_default()),
        Decimal { precision, scale } => decimal::write(out, bytes, precision, scale)?,
        Year => write_integer(out, if bytes[0] == 0 { 0 } else { 1900 + unsigned(bytes) }),
        Date => time::write_date(out, bytes)?,
        Time(fraction) => time::write_time(out, bytes, fraction)?,
        DateTime(fraction) => time::write_date_time(out, bytes, fraction)?,
        Timestamp(fraction) => time::write_timestamp(out, bytes, fraction)?,
        Inet4 => write_display(out, format_args!("{}", Ipv4Addr::from(exactly::<4>(bytes)?))),
        Inet6 => write_display(out, format_args!("{}", Ipv6Addr::from(exactly::<16>(bytes)?))),
        Uuid { swaps_all } => write_uuid(out, exactly(bytes)?, swaps_all),
        Char | VarChar | Blob { .. } | Geometry => {
            return Err(Malformed("a string is taken for another type"));
        }
    }
    Ok(())
}

/// The value of a string column: its bytes, without the padding of a `CHAR`.
pub fn string<'a>(column: &Column, mut bytes: &'a [u8]) -> &'a [u8] {
    if matches!(column.kind, ColumnType::Char) && !column.collation.is_binary() {
        let (space, width) = (column.collation.ascii(b' '), column.collation.min_width());
        while bytes.ends_with(&space[..width]) {
            bytes = &bytes[..bytes.len() - width];
        }
    }
    bytes
}

/// The text of an `ENUM` or a `SET`, in the column's character set.
pub fn labels(column: &Column, bytes: &[u8]) -> Result<Vec<u8>, Malformed> {
    let number = unsigned(bytes);
    let unknown = Malformed(
        "an ENUM or a SET has a member that its .frm file lacks. If one was added later, put the newer .frm file in place",
    );
    match &column.kind {
        ColumnType::Enum(_) if number == 0 => Ok(Vec::new()),
        ColumnType::Enum(labels) => labels.all.get(number as usize - 1).cloned().ok_or(unknown),
        ColumnType::Set(labels) if number.unbounded_shr(labels.all.len() as u32) == 0 => {
            let members = labels.all.iter().enumerate().filter(|(bit, _)| number >> bit & 1 == 1);
            let members: Vec<_> = members.map(|(_, label)| &label[..]).collect();
            Ok(members.join(&column.collation.ascii(b',')[..column.collation.min_width()]))
        }
        _ => Err(unknown),
    }
}

/// A literal that stores exactly this value in the column. `bytes` are whole, and inflated if they were compressed.
pub fn write_literal(out: &mut Vec<u8>, column: &Column, bytes: &[u8]) -> Result<(), Malformed> {
    match (Form::of(column), &column.kind) {
        (Form::Listed, ColumnType::Enum(listed) | ColumnType::Set(listed)) => {
            let text = labels(column, bytes)?;
            if listed.are_unmistakable && !text.is_empty() {
                sql::write_string(out, column.collation, &text);
            } else {
                write_plain(out, column, bytes)?;
            }
        }
        (Form::Number | Form::Listed, _) => write_plain(out, column, bytes)?,
        (Form::Quoted, _) => {
            out.push(b'\'');
            write_plain(out, column, bytes)?;
            out.push(b'\'');
        }
        (Form::Text | Form::Bytes, _) => sql::write_string(out, column.collation, string(column, bytes)),
    }
    Ok(())
}
