//! Tables for the Unicode character sets, from `WEIGHT_STRING` of every code point.
//!
//! Collations that differ only in character set, padding or levels form a family. One member is
//! measured, and checksums show that the others weigh alike.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;

use anyhow::{Context, Result, ensure};
use recover_tests::server::Connection;

use super::catalog::{Collation, Scheme};
use super::contractions::{self, SEPARATOR};
use super::store::Store;
use super::table::{BLOCK, Block, Table, Text, literal, split_weights};

const SURROGATES: std::ops::Range<u32> = 0xD800..0xE000;

/// The numbers of the tables of each collation, by id.
pub(super) fn derive(
    connection: &mut Connection,
    collations: &[&Collation],
    mut candidates: BTreeSet<Text>,
    store: &mut Store,
) -> Result<HashMap<u16, Vec<usize>>> {
    let mut blocks = Blocks::new(connection)?;
    let mut numbers = HashMap::new();
    for Family { weight_width, members } in families(connection, collations)? {
        // UTF-16 cannot hold the surrogates.
        let reach = |it: &&Collation| (it.levels.len(), it.max_width, !it.character_set.starts_with("utf16"));
        let model = members.iter().copied().rev().max_by_key(reach).context("an empty family")?;
        let mut tables = Vec::new();
        for &level in &model.levels {
            tables.push(blocks.measure(connection, model, level, weight_width)?);
        }
        if model.scheme == Scheme::Unicode {
            contractions::discover(connection, model, &mut tables, &mut candidates)
                .with_context(|| model.name.clone())?;
        }
        confirm_family(connection, model, &members, &tables[0])?;

        let stored = tables.into_iter().map(|table| store.add(table)).collect::<Result<Vec<_>>>()?;
        for member in members {
            numbers.insert(
                member.id,
                member.levels.iter().map(|&level| stored[usize::from(level) - 1]).collect(),
            );
        }
    }
    Ok(numbers)
}

struct Family<'a> {
    weight_width: usize,
    members: Vec<&'a Collation>,
}

/// Untailored families come first, as the others inherit their contractions and are stored as deltas.
fn families<'a>(connection: &mut Connection, collations: &[&'a Collation]) -> Result<Vec<Family<'a>>> {
    let mut families = BTreeMap::<_, Vec<_>>::new();
    for &collation in collations {
        let sql = format!("SELECT LENGTH(WEIGHT_STRING({} LEVEL 1))", collation.convert("' '"));
        let weight_width: usize = connection.value(&sql)?.parse()?;
        let place = contractions::UNTAILORED.iter().position(|&name| name == collation.tailoring);
        families
            .entry((place.unwrap_or(usize::MAX), &collation.tailoring, weight_width))
            .or_default()
            .push(collation);
    }
    Ok(families.into_iter().map(|((.., weight_width), members)| Family { weight_width, members }).collect())
}

fn confirm_family(
    connection: &mut Connection,
    model: &Collation,
    members: &[&Collation],
    table: &Table,
) -> Result<()> {
    // Beyond the first two planes, weights are nearly all computed from the code point.
    let codes =
        (0..0x2_0000).chain((0x2_0000..0x11_0000).step_by(61)).filter(|code| !SURROGATES.contains(code));
    let texts = codes.map(|code| vec![code]).chain(table.contractions.keys().cloned());
    let (basic, supplementary): (Vec<_>, _) = texts.partition(|text| text.iter().all(|&code| code <= 0xFFFF));
    for (texts, is_basic) in [(basic, true), (supplementary, false)] {
        connection.run(&format!("SET @text = {}", literal(&texts.concat())))?;
        let mut checksum = |collation: &Collation, level: u8| {
            connection
                .value(&format!("SELECT CRC32(WEIGHT_STRING({} LEVEL {level}))", collation.convert("@text")))
        };
        let expected =
            model.levels.iter().map(|&level| checksum(model, level)).collect::<Result<Vec<_>>>()?;
        for member in members.iter().filter(|member| is_basic || member.has_supplementary_characters()) {
            for &level in &member.levels {
                let found = checksum(member, level)?;
                let agrees = found != "NULL" && found == expected[usize::from(level) - 1];
                ensure!(agrees, "{} differs from {} at level {level}", member.name, model.name);
            }
        }
    }
    Ok(())
}

/// The blocks fetched so far, by number and checksum. Most recur in every tailoring.
struct Blocks(HashMap<(u32, String), Block>);

impl Blocks {
    fn new(connection: &mut Connection) -> Result<Self> {
        connection
            .run("CREATE TABLE blocks (number INT KEY, text TEXT CHARACTER SET utf32) ENGINE = MyISAM")?;
        for number in 0..0x11_0000 / BLOCK {
            let text: Text =
                (number * BLOCK..(number + 1) * BLOCK).flat_map(|code| [code, SEPARATOR]).collect();
            connection.run(&format!("INSERT blocks VALUES ({number}, {})", literal(&text)))?;
        }
        Ok(Self(HashMap::new()))
    }

    fn measure(
        &mut self,
        connection: &mut Connection,
        collation: &Collation,
        level: u8,
        width: usize,
    ) -> Result<Table> {
        let count = if collation.has_supplementary_characters() { 0x11_0000 } else { 0x1_0000 } / BLOCK;
        let weigh = |text: &str| format!("WEIGHT_STRING({} LEVEL {level})", collation.convert(text));
        let sql = format!("SELECT MD5({}) FROM blocks WHERE number < {count} ORDER BY number", weigh("text"));
        let mut table = Table::default();
        for (number, checksum) in (0..).zip(connection.text_rows(&sql)?.into_iter().flatten()) {
            ensure!(checksum != "NULL", "{} has no weights for block {number}", collation.name);
            let key = (number, checksum);
            if !self.0.contains_key(&key) {
                let (first, last) = (number * BLOCK, (number + 1) * BLOCK - 1);
                let sql = format!("SELECT {} FROM seq_{first}_to_{last}", weigh("CHAR(seq USING utf32)"));
                let weights = connection.rows(&sql)?.into_iter().flatten().flatten();
                let block: Vec<_> =
                    (first..).zip(weights.map(|bytes| split_weights(&bytes, width))).collect();
                ensure!(block.len() == BLOCK as usize, "{} lacks weights in block {number}", collation.name);
                self.0.insert(key.clone(), Rc::new(block));
            }
            table.blocks.push(self.0[&key].clone());
        }
        Ok(table)
    }
}
