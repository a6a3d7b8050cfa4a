//! Asks the server how it converts each character set that is not Unicode.

use anyhow::Result;
use recover_tests::server::Connection;

const SETS: &str = "SELECT character_set_name, maxlen FROM information_schema.character_sets
    WHERE character_set_name NOT RLIKE '^(utf|ucs|binary)' ORDER BY 1";

/// The contents of `characters.tsv`.
pub(super) fn derive(connection: &mut Connection) -> Result<String> {
    let mut file =
        "# Written by `cargo xtask collations`. Set, first code, the characters from there on.".to_owned();
    for row in connection.text_rows(SETS)? {
        let (set, last) = (&row[0], [0xFF, 0xFFFF, 0x1_FFFF][row[1].parse::<usize>()? - 1]);
        // A code of three bytes has 1 in the place of its first byte.
        let bytes = "UNHEX(HEX(IF(seq > 0xFFFF, seq + 0x8E0000, seq)))";
        let query = format!(
            "SELECT seq, ORD(wide) FROM (
                 SELECT seq, text, CONVERT(text USING utf32) wide FROM (
                     SELECT seq, CONVERT({bytes} USING {set}) text FROM seq_1_to_{last}) codes) converted
             WHERE CHAR_LENGTH(text) = 1 AND LENGTH(text) = LENGTH({bytes}) AND ORD(wide) NOT IN (0, 63)
                 AND (seq > 127 OR ORD(wide) <> seq) ORDER BY seq"
        );
        let mut next = 0;
        for pair in connection.text_rows(&query)? {
            let (code, point): (u32, u32) = (pair[0].parse()?, pair[1].parse()?);
            if code != next {
                file += &format!("\n{set}\t{code:X}\t");
            }
            file.extend(char::from_u32(point));
            next = code + 1;
        }
    }
    Ok(file + "\n")
}
