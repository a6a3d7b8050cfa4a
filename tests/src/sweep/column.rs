//! Random columns, and SQL expressions that give their values.

use fastrand::Rng;

use super::{chance, pick};

/// Types that can be keys, each with its value as a function of `#`, a number below 2^32.
const SCALARS: &[(&str, &str)] = &[
    ("TINYINT", "# % 256 - 128"),
    ("SMALLINT UNSIGNED", "# % 65536"),
    ("MEDIUMINT", "# % 16777216 - 8388608"),
    ("INT", "# - 2147483648"),
    ("BIGINT", "(# - 2147483648) * 4000000007"),
    ("BIGINT UNSIGNED", "CAST(# AS UNSIGNED) * 4294967291"),
    ("DECIMAL(20, 5)", "(# - 2147483648) / 7"),
    ("BIT(19)", "# % 524288"),
    ("YEAR", "1901 + # % 255"),
    ("DATE", "'1900-01-01' + INTERVAL # % 90000 DAY"),
    ("TIME(3)", "SEC_TO_TIME((# - 2147483648) / 1000)"),
    ("DATETIME(6)", "'1950-01-01' + INTERVAL # * 1000003 MICROSECOND"),
    ("TIMESTAMP(2)", "FROM_UNIXTIME(100000 + # / 4)"),
    ("ENUM('red', 'green', 'blue')", "1 + # % 3"),
];

/// Types that appear only outside keys.
const PAYLOADS: &[(&str, &str)] = &[("FLOAT", "# % 4096 / 8 - 100"), ("DOUBLE", "# / 3e0")];

const COLLATIONS: &[&str] = &["latin1_swedish_ci", "utf8mb4_general_ci"];

/// Letters that the collations order differently or treat as equal, and a tab, which sorts below padding.
const LETTERS: &str = r"'a', 'A', 'ä', 'Å', 'é', 'E', 'ß', 's', 'ü', 'y', '_', '\t'";

enum Kind {
    Scalar(&'static str),
    Bytes { longest: u32 },
    Text { longest: u32 },
}

pub(super) struct Column {
    pub(super) name: String,
    sql_type: String,
    kind: Kind,
    pub(super) nullable: bool,
    pub(super) indexable: bool,
    /// How many different values there are.
    pub(super) variety: u64,
}

impl Column {
    /// A column that can be part of a key. Long ones make trees deep.
    pub(super) fn key(random: &mut Rng, name: String) -> Self {
        let collation = pick(random, COLLATIONS);
        let longest = *pick(random, &[6, 30, 190]);
        let (sql_type, kind) = match random.u8(..10) {
            0 => (format!("BINARY({longest})"), Kind::Bytes { longest }),
            1 => (format!("VARBINARY({})", longest * 4), Kind::Bytes { longest: longest * 4 }),
            2 => (format!("CHAR({longest}) COLLATE {collation}"), Kind::Text { longest }),
            3..=5 => (format!("VARCHAR({longest}) COLLATE {collation}"), Kind::Text { longest }),
            _ => scalar(random, SCALARS),
        };
        Self::new(random, name, sql_type, kind, true)
    }

    /// A column that no index holds. Long values go off the page.
    pub(super) fn payload(random: &mut Rng, name: String) -> Self {
        let collation = pick(random, COLLATIONS);
        let (sql_type, kind) = match random.u8(..5) {
            0 => ("MEDIUMBLOB".to_owned(), Kind::Bytes { longest: 50_000 }),
            1 => (format!("TEXT COLLATE {collation}"), Kind::Text { longest: 20_000 }),
            2 | 3 => (format!("VARCHAR(3000) COLLATE {collation}"), Kind::Text { longest: 3000 }),
            _ => scalar(random, PAYLOADS),
        };
        Self::new(random, name, sql_type, kind, false)
    }

    fn new(random: &mut Rng, name: String, sql_type: String, kind: Kind, indexable: bool) -> Self {
        let variety = *pick(random, &[5, 200, 1 << 32, 1 << 32]);
        Self { name, sql_type, kind, nullable: chance(random, 50), indexable, variety }
    }

    pub(super) fn definition(&self) -> String {
        format!("{} {} {}", self.name, self.sql_type, if self.nullable { "NULL" } else { "NOT NULL" })
    }

    /// The value for the row numbered by the expression `row`. The same `version` gives the same value.
    pub(super) fn value(&self, row: &str, version: u32) -> String {
        let hash = |of: &str| format!("CAST(CONV(LEFT(MD5({of}), 8), 16, 10) AS SIGNED)");
        let choice = hash(&format!("CONCAT({row}, '{}', {version})", self.name));
        let number = hash(&format!("{choice} % {}", self.variety));
        let string = |unit: String, longest: u32| {
            // Of the longest strings only a few are long, so that tables stay small.
            let length = if longest > 1000 {
                format!("IF(# % 5, # % 300, # % {longest})")
            } else {
                format!("# % {longest} + 1")
            };
            format!("LEFT(REPEAT({unit}, {}), {length})", longest / 16 + 1)
        };
        let template = match self.kind {
            Kind::Scalar(template) => template.to_owned(),
            Kind::Bytes { longest } => string("UNHEX(MD5(#))".to_owned(), longest),
            Kind::Text { longest } => {
                string(format!("CONCAT(ELT(1 + # DIV 7 % 12, {LETTERS}), MD5(#))"), longest)
            }
        };
        let value = template.replace('#', &number);
        if self.nullable { format!("IF({choice} % 7 = 0, NULL, {value})") } else { value }
    }

    /// A new value for an UPDATE.
    pub(super) fn changed(&self, random: &mut Rng) -> String {
        let name = &self.name;
        match (&self.kind, random.u8(..10)) {
            // Other bytes, but the same key.
            (Kind::Text { .. }, 0) => format!("UPPER({name})"),
            (Kind::Text { .. }, 1) => format!("LOWER({name})"),
            (Kind::Text { .. }, 2) => format!("CONCAT({name}, ' ')"),
            // Makes room that others take, so that the old value no longer fits.
            (Kind::Text { .. } | Kind::Bytes { .. }, 3) => format!("LEFT({name}, 4)"),
            (_, 4) if self.nullable => "NULL".to_owned(),
            // Few versions, so that values return to entries that are still delete-marked.
            _ => self.value("n", random.u32(..4)),
        }
    }
}

fn scalar(random: &mut Rng, types: &[(&str, &'static str)]) -> (String, Kind) {
    let (sql_type, template) = pick(random, types);
    (sql_type.to_string(), Kind::Scalar(template))
}
