//! Dates and times, with the sizes of their parts in bits.
//!
//! ```text
//! DATE        | sign: 1 | year: 14 | month: 4 | day: 5 |
//! TIME        | sign: 1 | hour: 11 | minute: 6 | second: 6 | fraction |     signed as a whole
//! DATETIME    | sign: 1 | year x 13 + month: 17 | day: 5 | hour: 5 | minute: 6 | second: 6 | fraction |
//! TIMESTAMP   | seconds since 1970: 32 | fraction |
//! ```
//!
//! A fraction has a byte for each two digits, and counts in that many digits. The old types differ:
//!
//! | Old type | Without a fraction | With d digits |
//! |---|---|---|
//! | `TIME` | The signed decimal number hhmmss | (seconds + 839 hours) x 10^d |
//! | `DATETIME` | The decimal number YYYYMMDDhhmmss | (((year x 13 + month) x 32 + day) x 86400 + seconds) x 10^d |
//! | `TIMESTAMP` | As above | As above, but the fraction counts in d digits |

use recover_format::{Malformed, ensure};

use super::{signed, unsigned, write_padded};
use crate::definition::Fraction;

const DAY: u64 = 86_400;
const OLD_TIME_ZERO: i64 = 839 * 3600;
const IMPOSSIBLE: &str = "a date or a time is impossible";

/// Year, month and day; or hour, minute and second.
type Triple = [u64; 3];

fn from_decimal(number: u64) -> Triple {
    [number / 10_000, number / 100 % 100, number % 100]
}

fn from_seconds(seconds: u64) -> Triple {
    [seconds / 3600, seconds / 60 % 60, seconds % 60]
}

fn from_clock_bits(bits: u64) -> Triple {
    [bits >> 12, bits >> 6 & 63, bits & 63]
}

fn from_day_bits(bits: u64) -> Triple {
    [(bits >> 5) / 13, (bits >> 5) % 13, bits & 31]
}

fn from_days_since_1970(days: u64) -> Triple {
    // Counted from 1 March of year 0, a leap day is the last of its year, and 400 years repeat.
    let days = days + 719_468;
    let (era, in_era) = (days / 146_097, days % 146_097);
    let year = (in_era - in_era / 1460 + in_era / 36_524 - in_era / 146_096) / 365;
    let in_year = in_era - (365 * year + year / 4 - year / 100);
    let month = (5 * in_year + 2) / 153;
    [400 * era + year + u64::from(month >= 10), (month + 2) % 12 + 1, in_year - (153 * month + 2) / 5 + 1]
}

fn write_day(out: &mut Vec<u8>, [year, month, day]: Triple) -> Result<(), Malformed> {
    write_padded(out, year, 4);
    for part in [month, day] {
        out.push(b'-');
        write_padded(out, part, 2);
    }
    ensure(year <= 9999 && month <= 12 && day <= 31, IMPOSSIBLE)
}

/// `part` is the fraction as it is stored.
fn write_clock(
    out: &mut Vec<u8>,
    [hour, minute, second]: Triple,
    part: u64,
    fraction: Fraction,
) -> Result<(), Malformed> {
    write_padded(out, hour, if hour < 100 { 2 } else { 3 });
    for number in [minute, second] {
        out.push(b':');
        write_padded(out, number, 2);
    }
    let part = if !fraction.is_old && fraction.digits % 2 == 1 { part / 10 } else { part };
    if fraction.digits > 0 {
        out.push(b'.');
        write_padded(out, part, fraction.digits);
    }
    ensure(hour <= 838 && minute < 60 && second < 60 && part < unit(fraction), IMPOSSIBLE)
}

fn unit(fraction: Fraction) -> u64 {
    10_u64.pow(fraction.digits as u32)
}

pub(super) fn write_date(out: &mut Vec<u8>, bytes: &[u8]) -> Result<(), Malformed> {
    let bits = signed(bytes) as u64;
    write_day(out, [bits >> 9, bits >> 5 & 15, bits & 31])
}

pub(super) fn write_time(out: &mut Vec<u8>, bytes: &[u8], fraction: Fraction) -> Result<(), Malformed> {
    let is_scaled = fraction.is_old && fraction.digits > 0;
    let value = if is_scaled {
        unsigned(bytes) as i64 - OLD_TIME_ZERO * unit(fraction) as i64
    } else {
        signed(bytes)
    };
    if value < 0 {
        out.push(b'-');
    }
    let size = value.unsigned_abs();
    if is_scaled {
        write_clock(out, from_seconds(size / unit(fraction)), size % unit(fraction), fraction)
    } else if fraction.is_old {
        write_clock(out, from_decimal(size), 0, fraction)
    } else {
        let bits = 8 * fraction.digits.div_ceil(2);
        write_clock(out, from_clock_bits(size >> bits), size % (1 << bits), fraction)
    }
}

pub(super) fn write_date_time(out: &mut Vec<u8>, bytes: &[u8], fraction: Fraction) -> Result<(), Malformed> {
    let (day, clock, part) = if !fraction.is_old {
        let bits = signed(&bytes[..5]) as u64;
        (from_day_bits(bits >> 17), from_clock_bits(bits % (1 << 17)), unsigned(&bytes[5..]))
    } else if fraction.digits == 0 {
        let number = signed(bytes) as u64;
        (from_decimal(number / 1_000_000), from_decimal(number % 1_000_000), 0)
    } else {
        let seconds = unsigned(bytes) / unit(fraction);
        (from_day_bits(seconds / DAY), from_seconds(seconds % DAY), unsigned(bytes) % unit(fraction))
    };
    write_day(out, day)?;
    out.push(b' ');
    write_clock(out, clock, part, fraction)
}

pub(crate) fn write_timestamp(out: &mut Vec<u8>, bytes: &[u8], fraction: Fraction) -> Result<(), Malformed> {
    let (seconds, part) = (unsigned(&bytes[..4]), unsigned(&bytes[4..]));
    write_day(out, if seconds == 0 && part == 0 { [0; 3] } else { from_days_since_1970(seconds / DAY) })?;
    out.push(b' ');
    write_clock(out, from_seconds(seconds % DAY), part, fraction)
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_day_of_a_timestamp_follows_the_one_before() {
        let mut expected = [1970, 1, 1];
        for days in 0..50_000 {
            assert_eq!(super::from_days_since_1970(days), expected);
            let [year, month, day] = expected;
            let february = if year % 4 == 0 && year != 2100 { 29 } else { 28 };
            let length = [31, february, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31][month as usize - 1];
            expected =
                if day < length { [year, month, day + 1] } else { [year + month / 12, month % 12 + 1, 1] };
        }
    }
}
