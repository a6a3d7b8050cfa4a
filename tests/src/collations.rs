//! One rollback scenario that works in any collation.

use anyhow::Result;

use crate::server::{Connection, Setup};
use crate::{Crash, Scenario};

/// Pairs that some collations find equal, contractions, expansions, and a tab, which sorts below padding.
/// None is ignorable. A character set that lacks one stores a question mark.
const SYLLABLES: &str = r"'a', 'A', 'á', 'ä', 'ae', 'ß', 'ss', 'ch', 'Ch', 'll', 'i', 'İ', 'ı', 'ž', 'Я', 'я',
    'ω', 'あ', 'ア', '中', '한', 'ก', 'เ', '😀', '_', ' ', '\t', '7', 'z'";
const SYLLABLE_COUNT: u32 = 29;

/// `@` stands for the collation. Pages of 4 KiB give each index several leaves.
const COMMITTED: &str = "
    CREATE TABLE `v_@` (n INT NOT NULL, p VARCHAR(40) PRIMARY KEY, v VARCHAR(40), c CHAR(12), t TINYTEXT,
        KEY (v), KEY (c), KEY (t(3) DESC)) COLLATE `@`;
    CREATE TABLE `c_@` (n INT NOT NULL, p CHAR(16) PRIMARY KEY, v VARCHAR(40), KEY (v(4), n))
        COLLATE `@` ROW_FORMAT = REDUNDANT;
    INSERT IGNORE INTO `v_@` SELECT n, CONCAT(a, b, LEFT(MD5(n), 20)), CONCAT(b, c), c, CONCAT(a, c)
        FROM words WHERE n <= 120;
    INSERT IGNORE INTO `c_@` SELECT n, CONCAT(c, a), CONCAT(b, a) FROM words WHERE n <= 120";

const OPEN: &str = "
    UPDATE IGNORE `v_@` SET v = UPPER(v), c = LOWER(c), t = UPPER(t) WHERE n % 2 = 0;
    UPDATE IGNORE `v_@` SET p = UPPER(p) WHERE n % 5 = 0;
    UPDATE IGNORE `c_@` SET p = UPPER(p), v = LOWER(v) WHERE n % 3 = 0;
    SAVEPOINT half;
    UPDATE IGNORE `v_@` SET v = LOWER(v), c = n, p = LOWER(p) WHERE n % 7 < 2;
    DELETE FROM `c_@` WHERE n % 4 = 0;
    ROLLBACK TO half;
    UPDATE IGNORE `v_@` SET v = CONCAT(v, SPACE(1)), p = CONCAT(p, SPACE(1)) WHERE n % 6 = 0;
    UPDATE IGNORE `v_@` JOIN words USING (n) SET v = CONCAT(a, words.c), `v_@`.c = b, t = b WHERE n % 8 < 3;
    UPDATE IGNORE `v_@` SET v = REPLACE(v, 'a', CONVERT('á' USING `#`) COLLATE `@`) WHERE n % 3 = 1;
    UPDATE IGNORE `c_@` JOIN words USING (n) SET p = CONCAT(b, a), v = c WHERE n % 9 < 2;
    DELETE FROM `v_@` WHERE n BETWEEN 30 AND 60;
    DELETE FROM `c_@` WHERE n BETWEEN 30 AND 60;
    INSERT IGNORE INTO `v_@` SELECT n, CONCAT(a, b, LEFT(UPPER(MD5(n)), 20)), c, a, b FROM words WHERE n % 60 > 40;
    INSERT IGNORE INTO `c_@` SELECT n, LOWER(CONCAT(c, a)), a FROM words WHERE n % 60 > 40";

/// The full name of every collation of a server.
pub fn list(connection: &mut Connection) -> Result<Vec<String>> {
    let sql = "SELECT full_collation_name FROM information_schema.collation_character_set_applicability ORDER BY id";
    let of_older = "SELECT collation_name FROM information_schema.collations ORDER BY id";
    let sql = if connection.value("SELECT VERSION()")?.starts_with("10.5.") { of_older } else { sql };
    Ok(connection.text_rows(sql)?.concat())
}

/// A crash with two tables for each of `collations`, named `v_` and `c_` and the collation, and one open
/// transaction that has changed them all.
pub fn crash(setup: &Setup, collations: &[impl AsRef<str>]) -> Result<Crash> {
    let mut scenario = Scenario::on(setup.with(&["--innodb-page-size=4k", "--innodb-buffer-pool-size=64M"]))?;
    let word = |salt: u32| {
        let syllable = |place: u32| {
            format!("ELT(1 + CRC32(seq * 8 + {salt} + {place}) % {SYLLABLE_COUNT}, {SYLLABLES})")
        };
        format!("CONCAT({}, {})", syllable(0), syllable(1))
    };
    scenario.commit(&format!(
        "SET GLOBAL sql_mode = ''; SET sql_mode = '';
         CREATE TABLE words (n INT PRIMARY KEY) ENGINE = MyISAM
         SELECT seq n, {} a, {} b, {} c FROM seq_1_to_180",
        word(0),
        word(2),
        word(4)
    ))?;
    let in_each = |sql: &str| {
        let fill = |name: &str| sql.replace('@', name).replace('#', name.split('_').next().unwrap_or(name));
        collations.iter().map(|name| fill(name.as_ref())).collect::<Vec<_>>().join(";")
    };
    scenario.commit(&in_each(COMMITTED))?;
    scenario.leave_open(&in_each(OPEN))?;
    scenario.crash()
}
