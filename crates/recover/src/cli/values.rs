//! The values of flags.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use recover::{EncryptionAlgorithm, Options};

pub(crate) fn parse_memory(text: &str) -> Result<usize, String> {
    match recover::parse_size(text).and_then(|bytes| usize::try_from(bytes).ok()) {
        Some(bytes) if bytes >= Options::MINIMUM_MEMORY => Ok(bytes),
        Some(_) => Err("at least 8M is needed".to_owned()),
        None => Err("expected a size such as 512M or 4G".to_owned()),
    }
}

pub(crate) fn parse_algorithm(text: &str) -> Result<EncryptionAlgorithm, &'static str> {
    Ok(match text.parse()? {
        recover_crypto::Mode::Cbc => EncryptionAlgorithm::AesCbc,
        recover_crypto::Mode::Ctr => EncryptionAlgorithm::AesCtr,
    })
}

pub(crate) fn parse_threads(text: &str) -> Result<NonZeroUsize, &'static str> {
    text.parse()
        .ok()
        .filter(|count: &NonZeroUsize| count.get() <= 1024)
        .ok_or("expected a number from 1 to 1024")
}

pub(crate) fn parse_mapping(text: &str) -> Result<(PathBuf, PathBuf), &'static str> {
    let mapping = text.split_once('=').filter(|(old, new)| old.starts_with('/') && !new.is_empty());
    mapping
        .map(|(old, new)| (old.into(), new.into()))
        .ok_or("expected OLD=NEW, where OLD is an absolute path")
}

pub(crate) fn parse_file_size(text: &str) -> Result<u64, &'static str> {
    recover::parse_size(text).filter(|size| *size >= 4 << 20).ok_or("expected a size of at least 4M")
}

/// Giving a table up is no time for guessing its schema.
pub(crate) fn parse_table(text: &str) -> Result<String, &'static str> {
    let has_schema =
        text.trim_end_matches(".ibd").split(['.', '/']).filter(|part| !part.is_empty()).count() >= 2;
    has_schema.then(|| text.to_owned()).ok_or("expected SCHEMA.TABLE")
}

/// Milliseconds since 1970.
pub(crate) fn parse_time(text: &str) -> Result<i64, String> {
    let expected = "expected a time such as \"2026-03-01 14:02:00\", \"2026-03-01 14:02:00 +0100\", \
                    2026-03-01T14:02:00Z or \"260301 14:02:00\"";
    let text = standard_time(text).ok_or(expected)?;
    if let Ok(exact) = text.parse::<jiff::Timestamp>() {
        return Ok(exact.as_millisecond());
    }
    // A zone that is not understood must not be ignored.
    let time: jiff::civil::DateTime = text.parse().ok().filter(|_| !text.contains('[')).ok_or(expected)?;
    let zoned = jiff::tz::TimeZone::system().to_ambiguous_timestamp(time).unambiguous();
    let problem = "the clocks changed then, so give the offset too, as in 2026-10-25T02:30:00+02:00";
    Ok(zoned.map_err(|_| problem)?.as_millisecond())
}

/// Rewrites a time in the form of RFC 3339. The server's error log pads the hour with a blank, and
/// `mariadb-binlog` also writes the date as `#YYMMDD`.
fn standard_time(text: &str) -> Option<String> {
    let (date, rest) = text.trim().trim_start_matches('#').split_once([' ', 'T', 't'])?;
    let date = if date.len() == 6 && date.bytes().all(|byte| byte.is_ascii_digit()) {
        format!("20{}-{}-{}", &date[..2], &date[2..4], &date[4..])
    } else {
        date.to_owned()
    };
    let rest = rest.trim_start();
    let is_of_clock = |character: char| character.is_ascii_digit() || ":.,".contains(character);
    let (clock, zone) = rest.split_at(rest.find(|character| !is_of_clock(character)).unwrap_or(rest.len()));
    let (hour, minutes) = clock.split_once(':')?;
    let zone = zone.trim().to_ascii_uppercase();
    let zone = match zone.trim_start_matches("UTC").trim_start_matches("GMT") {
        "" if !zone.is_empty() => "Z",
        offset => offset,
    };
    Some(format!("{date}T{hour:0>2}:{minutes}{zone}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_with_an_offset_are_exact_and_dates_alone_are_refused() {
        for text in ["1970-01-01T00:00:02.5Z", "1970-01-01 01:00:02.5+01:00"] {
            assert_eq!(parse_time(text), Ok(2500), "{text}");
        }
        assert!(parse_time("2026-03-01 14:02:00").is_ok());
        assert!(["2026-03-01", "14:02", "01/02/2026 14:02:00"].iter().all(|text| parse_time(text).is_err()));
    }

    #[test]
    fn times_may_be_spelled_as_the_server_and_its_tools_do() {
        let exact = parse_time("2026-03-01T04:02:00Z");
        assert_eq!(exact, Ok(1_772_337_720_000));
        for text in [
            "2026-03-01 05:02:00 +0100",
            "2026-03-01 05:02:00+0100",
            "2026-03-01T05:02+01",
            "2026-02-28 23:02:00 -05:00",
            "2026-03-01 04:02:00 UTC",
            "2026-03-01  4:02:00 utc",
            "2026-03-01 04:02:00 Z",
            "2026-03-01 05:02:00 UTC+01:00",
            "#260301  4:02:00 GMT",
        ] {
            assert_eq!(parse_time(text), exact, "{text}");
        }
        let local = parse_time("2026-03-01T04:02:00").expect("a local time");
        for text in ["2026-03-01  4:02:00", "2026-03-01 4:02", "260301  4:02:00", "#260301 04:02:00"] {
            assert_eq!(parse_time(text), Ok(local), "{text}");
        }
        for text in
            ["2026-03-01 04:02:00 CET", "2026-03-01 04:02:00 PM", "261301 04:02:00", "260301", "é 4:02"]
        {
            assert!(parse_time(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_take_the_usual_suffixes() {
        for text in ["128M", "128m", "128MiB", "128MB", "131072K", "134217728"] {
            assert_eq!(parse_memory(text), Ok(128 << 20), "{text}");
        }
        for text in ["", "M", "1M", "12X", "-1G", "99999999999T"] {
            assert!(parse_memory(text).is_err(), "{text}");
        }
    }
}
