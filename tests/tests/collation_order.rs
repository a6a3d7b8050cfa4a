//! Our keys against the servers' own comparisons. A wrong order makes rollback miss or misplace an index
//! entry, and a wrong equality makes it take one entry for two.
//!
//! By default a seeded sample of the collations is tested. `RECOVER_COLLATIONS=all` tests them all, any
//! other value those whose names contain it. `RECOVER_SEED` picks other samples and values.

#[path = "collation_order/judge.rs"]
mod judge;
#[path = "collation_order/values.rs"]
mod values;

use std::cmp::Ordering::{Equal, Less};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use recover_collation::{Collation, CollationId};
use recover_tests::files::scratch;
use recover_tests::server::{Installation, Server, Setup};

use judge::{Judge, RowFormat};
use values::{CLUSTER_SIZE, Repertoire};

/// The defaults, and one collation for each encoding and each path through the code.
const ALWAYS_TESTED: &str = "binary latin1_swedish_ci latin1_german2_ci latin1_nopad_bin ascii_bin latin2_czech_cs \
    cp1250_czech_cs tis620_thai_ci tis620_thai_nopad_ci big5_chinese_ci gb2312_bin gbk_chinese_ci euckr_korean_ci \
    sjis_japanese_ci ujis_japanese_nopad_ci utf8mb3_general_ci utf8mb4_general_ci utf8mb4_bin utf16le_bin \
    utf8mb4_unicode_ci utf8mb4_unicode_520_ci utf8mb4_myanmar_ci ucs2_thai_520_w2 utf8mb4_uca1400_ai_ci \
    utf16_uca1400_danish_as_cs utf32_uca1400_nopad_ai_cs utf8mb4_0900_ai_ci";
const SAMPLED: usize = 30;

#[test]
fn keys_compare_as_mariadb_10_11_does() -> Result<()> {
    compare_with(Installation::locate()?)
}

#[test]
fn keys_compare_as_mariadb_11_8_does() -> Result<()> {
    compare_with(Installation::newer()?)
}

/// Why `is_ordered` is false for NO PAD Unicode collations, and why `is_char_key_exact` exists.
#[test]
fn the_server_contradicts_itself_on_char_columns_under_no_pad() -> Result<()> {
    let server = Server::temporary()?;
    let collation = Collation::find(CollationId(1248)).context("utf8mb4_unicode_nopad_ci")?;
    let mut connection = server.connect()?;
    let mut judge = Judge::new(&mut connection, collation);
    let mut compare = |pairs: [[&str; 2]; 3]| -> Result<Vec<_>> {
        let pairs = pairs.map(|pair| pair.map(str::as_bytes));
        Ok(judge.compare(&pairs, 2, RowFormat::Dynamic)?.iter().map(|verdict| verdict.char_index).collect())
    };
    assert_eq!(
        compare([["\0\0", "\t\t"], ["\t\t", "\u{200B}\u{200B}"], ["\0\0", "\u{200B}\u{200B}"]])?,
        [Less, Less, Equal]
    );
    assert_eq!(compare([["e", "é"], ["é", "e\u{301}"], ["e\u{301}", "e"]])?, [Equal, Equal, Less]);
    assert!(!collation.is_ordered() && collation.is_varchar_ordered());
    assert!(
        collation.is_char_key_exact("é".as_bytes()) && !collation.is_char_key_exact("e\u{301}".as_bytes())
    );
    Ok(())
}

fn compare_with(installation: Installation) -> Result<()> {
    let setup = Setup::small()?.on(installation)?;
    let datadir = scratch()?;
    setup.install(datadir.path())?;
    let server = Server::start(&setup, datadir.path())?;
    let mut connection = server.connect()?;

    let seed = std::env::var("RECOVER_SEED").map_or(Ok(1), |seed| seed.parse())?;
    let filter = std::env::var("RECOVER_COLLATIONS").ok();
    let collations = choose(judge::collations(&mut connection)?, filter.as_deref(), seed);
    ensure!(!collations.is_empty(), "no collation is named like {filter:?}");

    let mut failures = Vec::new();
    let mut comparisons = 0;
    for &(id, collation) in &collations {
        let mut random = Rng::with_seed(seed << 16 | u64::from(id.0));
        let sweep =
            if filter.is_some() { has_tables_of_its_own(collation) } else { id.0 == 2304 || id.0 == 28 };
        match check(&mut Judge::new(&mut connection, collation), sweep, &mut random) {
            Ok(count) => comparisons += count,
            Err(error) => failures.push(format!("{}: {error:#}", collation.name())),
        }
    }
    ensure!(failures.is_empty(), "{} failed with seed {seed}:\n{}", failures.len(), failures.join("\n"));
    println!("{}: {} collations, {comparisons} pairs", setup.installation().version(), collations.len());
    Ok(())
}

fn choose(
    mut all: Vec<(CollationId, Collation)>,
    filter: Option<&str>,
    seed: u64,
) -> Vec<(CollationId, Collation)> {
    match filter {
        Some("all") => {}
        Some(part) => all.retain(|(_, collation)| collation.name().contains(part)),
        None => {
            let sample = Rng::with_seed(seed).choose_multiple(all.iter().map(|&(id, _)| id), SAMPLED);
            all.retain(|(id, it)| {
                sample.contains(id) || ALWAYS_TESTED.split(' ').any(|name| name == it.name())
            });
        }
    }
    all
}

/// Whether to compare every character. The other collations use the same tables as one of these.
fn has_tables_of_its_own(collation: Collation) -> bool {
    let name = collation.name();
    let other_unicode = name.starts_with("utf8mb3") || collation.min_width() > 1;
    let fewer_levels = name.contains("uca1400") && !name.ends_with("as_cs");
    name.contains("mysql500")
        || !(other_unicode || fewer_levels || name.contains("nopad") || name.contains("0900"))
}

/// Returns the number of pairs compared.
fn check(judge: &mut Judge, sweep: bool, random: &mut Rng) -> Result<usize> {
    let repertoire = Repertoire::of(judge)?;
    let mut count = 0;
    // Short values fill a CHAR column to its end; long ones reach the server's fast paths.
    for (characters, row_format) in
        [(3, RowFormat::Dynamic), (40, if random.bool() { RowFormat::Dynamic } else { RowFormat::Redundant })]
    {
        let values = repertoire.values(characters, random);
        count += check_values(judge, &values, characters, row_format, random)?;
    }
    if sweep {
        count += check_every_character(judge, repertoire.every_character())?;
    }
    Ok(count)
}

fn check_values(
    judge: &mut Judge,
    values: &[Vec<u8>],
    characters: usize,
    row_format: RowFormat,
    random: &mut Rng,
) -> Result<usize> {
    let collation = judge.collation;
    let char_key = |text: &[u8]| {
        let mut key = Vec::new();
        collation.append_char_key(text, characters, &mut key);
        key
    };
    // If the server agrees on neighbours in our order, it agrees on all pairs. Distant pairs test that too.
    let mut sorted: Vec<&[u8]> = values.iter().map(Vec::as_slice).collect();
    sorted.sort_by_cached_key(|text| (key(collation, text), *text));
    sorted.dedup();
    let mut pairs: Vec<[&[u8]; 2]> = sorted.array_windows().copied().collect();
    sorted.sort_by_cached_key(|text| char_key(text));
    pairs.extend(sorted.array_windows());
    pairs.extend((0..values.len() / 4).map(|_| [(); 2].map(|()| sorted[random.usize(..sorted.len())])));
    if !collation.is_ordered() {
        // Here equal values need not be neighbours, so try everything within each cluster.
        for cluster in values.chunks(CLUSTER_SIZE) {
            for (place, one) in cluster.iter().enumerate() {
                pairs.extend(cluster[..place].iter().map(|other| [one.as_slice(), other]));
            }
        }
    }
    pairs.sort_unstable();
    pairs.dedup();

    for (pair, verdict) in pairs.iter().zip(judge.compare(&pairs, characters, row_format)?) {
        let agree = |keys: [Vec<u8>; 2], theirs, ordered: bool| {
            let ours = keys[0].cmp(&keys[1]);
            let prefix_free =
                ours == Equal || !(keys[0].starts_with(&keys[1]) || keys[1].starts_with(&keys[0]));
            let agrees = if ordered { ours == theirs } else { (ours == Equal) == (theirs == Equal) };
            ensure!(agrees && prefix_free, "{pair:02X?} has keys {keys:02X?}, but {verdict:?}");
            Ok(())
        };
        for theirs in [verdict.strcmp, verdict.varchar_index] {
            agree(pair.map(|text| key(collation, text)), theirs, collation.is_varchar_ordered())
                .context("VARCHAR")?;
        }
        ensure!(collation.prefix_length(pair[0], 2) == verdict.prefix_length, "prefix of {:02X?}", pair[0]);

        // InnoDB keeps BINARY columns as raw bytes, padded with zeros.
        if collation.name() != "binary" {
            let stored = pair.map(|text| judge.stored_form(text, characters, row_format));
            ensure!(char_key(&stored[0]) == char_key(pair[0]), "padding changes the key of {:02X?}", pair[0]);
            if stored.iter().all(|text| collation.is_char_key_exact(text)) {
                agree(stored.map(|text| char_key(&text)), verdict.char_index, collation.is_ordered())
                    .with_context(|| format!("CHAR({characters}) in {row_format:?}"))?;
            }
        }
    }
    Ok(pairs.len())
}

fn check_every_character(judge: &mut Judge, characters: Vec<Vec<u8>>) -> Result<usize> {
    let mut sorted: Vec<_> = characters.into_iter().map(|text| (key(judge.collation, &text), text)).collect();
    sorted.sort_unstable();
    let verdicts = judge.compare_neighbours(sorted.iter().map(|(_, text)| text.as_slice()))?;
    ensure!(verdicts.len() + 1 == sorted.len(), "the server lost characters");
    for ([first, second], theirs) in sorted.array_windows().zip(verdicts) {
        ensure!(first.0.cmp(&second.0) == theirs, "{:02X?} against {:02X?} is {theirs:?}", first.1, second.1);
    }
    Ok(sorted.len() - 1)
}

fn key(collation: Collation, text: &[u8]) -> Vec<u8> {
    let mut key = Vec::new();
    collation.append_key(text, &mut key);
    key
}
