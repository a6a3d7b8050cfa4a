//! Tables for the single-byte and East Asian character sets.

use std::rc::Rc;

use anyhow::{Result, bail};
use recover_tests::server::Connection;

use super::catalog::Collation;
use super::table::{Table, Weights, split_weights};

pub(super) fn derive(connection: &mut Connection, collation: &Collation) -> Result<Table> {
    let characters = match collation.name.as_str() {
        "latin1_german2_ci" => expansions(connection, collation)?,
        _ => ranks(connection, collation)?,
    };
    Ok(Table { blocks: vec![Rc::new(characters)], ..Table::default() })
}

fn expansions(connection: &mut Connection, collation: &Collation) -> Result<Vec<(u32, Weights)>> {
    let character = collation.convert("CHAR(seq)");
    let rows = connection.rows(&format!("SELECT WEIGHT_STRING({character}) FROM seq_0_to_255"))?;
    Ok((0..).zip(rows.into_iter().flatten().flatten().map(|bytes| split_weights(&bytes, 1))).collect())
}

/// Weighs each character by its place in an index. `WEIGHT_STRING` will not do: in these character sets
/// its results vary in length, and do not always sort as the characters compare.
fn ranks(connection: &mut Connection, collation: &Collation) -> Result<Vec<(u32, Weights)>> {
    let sequences = ["seq_0_to_255", "seq_32768_to_65535", "seq_9404416_to_9437183"];
    let candidates =
        sequences.iter().take(collation.max_width).map(|table| format!("SELECT seq FROM {table}"));
    let candidates = candidates.collect::<Vec<_>>().join(" UNION ALL ");
    let character = collation.convert("CHAR(seq)");
    let column = format!("letter VARCHAR(1) COLLATE `{}` NOT NULL", collation.name);
    let rows = connection.text_rows(&format!(
        "SET sql_mode = '';
         CREATE OR REPLACE TEMPORARY TABLE letters (code INT, {column}, PRIMARY KEY (letter, code)) ENGINE = InnoDB;
         CREATE OR REPLACE TABLE sorted (place INT AUTO_INCREMENT KEY, code INT, {column}) ENGINE = MEMORY;
         INSERT letters SELECT seq, {character} FROM ({candidates}) candidates
           WHERE CHAR_LENGTH({character}) = 1 AND HEX({character}) = HEX(CHAR(seq));
         INSERT sorted (code, letter) SELECT code, letter FROM letters FORCE INDEX (PRIMARY) ORDER BY letter, code;
         SELECT this.code, STRCMP(previous.letter, this.letter)
           FROM sorted this LEFT JOIN sorted previous ON previous.place = this.place - 1 ORDER BY this.place"
    ))?;
    let mut characters = Vec::new();
    let mut rank = 0;
    for row in rows {
        match row[1].as_str() {
            "NULL" | "0" => {}
            "-1" => rank += 1,
            _ => bail!("the index and STRCMP disagree at code {}", row[0]),
        }
        let bytes: u32 = row[0].parse()?;
        let code = if bytes > 0xFFFF { 0x1_0000 | bytes & 0xFFFF } else { bytes };
        characters.push((code, vec![rank]));
    }
    characters.sort();
    Ok(characters)
}
