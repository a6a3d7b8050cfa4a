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
    let text = text.trim();
    let local = || {
        let time: jiff::civil::DateTime = text
            .parse()
            .ok()
            .filter(|_| text.contains(':'))
            .ok_or("expected a time such as \"2026-03-01 14:02:00\" or 2026-03-01T14:02:00Z")?;
        let zoned = jiff::tz::TimeZone::system().to_ambiguous_timestamp(time).unambiguous();
        zoned.map_err(|_| "the clocks changed then, so give the offset too, as in 2026-10-25T02:30:00+02:00")
    };
    Ok(text.parse::<jiff::Timestamp>().or_else(|_| local())?.as_millisecond())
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
    fn sizes_take_the_usual_suffixes() {
        for text in ["128M", "128m", "128MiB", "128MB", "131072K", "134217728"] {
            assert_eq!(parse_memory(text), Ok(128 << 20), "{text}");
        }
        for text in ["", "M", "1M", "12X", "-1G", "99999999999T"] {
            assert!(parse_memory(text).is_err(), "{text}");
        }
    }
}
