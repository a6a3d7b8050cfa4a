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
    ("FLOAT", "# % 4096 / 8 - 100"),
    ("DOUBLE", "(# - 2147483648) / 3e0"),
    ("UUID", "INSERT(INSERT(MD5(#), 13, 1, '1'), 17, 1, '9')"),
    ("INET6", "UNHEX(MD5(#))"),
];

const POINT: &str = "POINT(# % 1000 - 500, # DIV 1000 % 300 / 7)";
/// Some lines are long enough to go off the page.
const LINE: &str = "ST_GeomFromText(CONCAT('LINESTRING(', REPEAT('0 0, ', IF(# % 40, 1, 900)), # % 999, ' ', # % 77 - 30, ')'))";

/// The usual ones, and some that must be scanned.
const FAVOURITE_COLLATIONS: &[&str] = &[
    "latin1_swedish_ci",
    "utf8mb4_general_ci",
    "utf8mb4_uca1400_ai_ci",
    "utf8mb4_unicode_ci",
    "utf8mb4_bin",
    "utf8mb3_general_ci",
    "latin2_czech_cs",
    "utf8mb4_unicode_nopad_ci",
];

/// The longest prefix that every row format allows, in the widest characters.
const LONGEST_PREFIX: u32 = 190;

/// The names of all collations of a server.
pub(super) struct Collations(pub(super) Vec<String>);

impl Collations {
    fn pick(&self, random: &mut Rng) -> &str {
        // The first 300 are where the character sets differ; the rest are tailorings of Unicode.
        match random.u8(..4) {
            0 => pick(random, &self.0).as_str(),
            1 => pick(random, &self.0[..self.0.len().min(300)]).as_str(),
            _ => pick::<&str>(random, FAVOURITE_COLLATIONS),
        }
    }
}

/// Letters that the collations order differently or treat as equal, and a tab, which sorts below padding.
const LETTERS: &str = r"'a', 'A', 'ä', 'Å', 'é', 'E', 'ß', 's', 'ü', 'y', '_', '\t'";

#[derive(Clone, Copy)]
enum Kind {
    Scalar(&'static str),
    /// For an index of its own, and no other.
    Special(&'static str),
    /// The number of a row in another table.
    Reference,
    Bytes {
        longest: u32,
    },
    Text {
        longest: u32,
    },
}

pub(super) struct Column {
    pub(super) name: String,
    sql_type: String,
    kind: Kind,
    pub(super) nullable: bool,
    /// The expression of a virtual column.
    expression: Option<String>,
    /// How many different values there are.
    pub(super) variety: u64,
}

impl Column {
    /// A column that can be part of a key. Long ones make trees deep.
    pub(super) fn key(random: &mut Rng, collations: &Collations, name: String) -> Self {
        let collation = collations.pick(random);
        let longest = *pick(random, &[6, 30, 190]);
        let (sql_type, kind) = match random.u8(..10) {
            0 => (format!("BINARY({longest})"), Kind::Bytes { longest }),
            1 => (format!("VARBINARY({})", longest * 4), Kind::Bytes { longest: longest * 4 }),
            2 => (format!("CHAR({longest}) COLLATE {collation}"), Kind::Text { longest }),
            3..=5 => (format!("VARCHAR({longest}) COLLATE {collation}"), Kind::Text { longest }),
            _ => scalar(random),
        };
        Self::new(random, name, sql_type, kind)
    }

    /// A column of which an index can hold only a prefix. Long values go off the page.
    pub(super) fn payload(random: &mut Rng, collations: &Collations, name: String) -> Self {
        let collation = collations.pick(random);
        let (sql_type, kind) = match random.u8(..5) {
            0 => ("MEDIUMBLOB".to_owned(), Kind::Bytes { longest: 50_000 }),
            1 => (format!("TEXT COLLATE {collation}"), Kind::Text { longest: 20_000 }),
            2 | 3 => (format!("VARCHAR(3000) COLLATE {collation}"), Kind::Text { longest: 3000 }),
            _ => scalar(random),
        };
        Self::new(random, name, sql_type, kind)
    }

    pub(super) fn document(random: &mut Rng) -> Self {
        let sql_type = format!("TEXT COLLATE {}", pick(random, &FAVOURITE_COLLATIONS[..6]));
        Self::special("words", &sql_type, Kind::Special("CONCAT(LEFT(MD5(#), 9), ' word', # % 9)"))
    }

    pub(super) fn geometry(random: &mut Rng) -> Self {
        Self::special("shape", "GEOMETRY", Kind::Special(pick::<&str>(random, &[POINT, LINE])))
    }

    pub(super) fn vector() -> Self {
        Self::special("embedding", "VECTOR(2)", Kind::Special("VEC_FromText(JSON_ARRAY(# % 997, # % 991))"))
    }

    pub(super) fn reference() -> Self {
        Self { nullable: true, ..Self::special("parent", "INT", Kind::Reference) }
    }

    fn special(name: &str, sql_type: &str, kind: Kind) -> Self {
        let (name, sql_type) = (name.to_owned(), sql_type.to_owned());
        Self { name, sql_type, kind, nullable: false, expression: None, variety: 1 << 32 }
    }

    /// A virtual column that follows this one.
    pub(super) fn mirrored(&self, name: String) -> Self {
        let expression = match self.kind {
            // Trailing spaces of a CHAR depend on `sql_mode`, which an indexed expression must not.
            Kind::Text { .. } => format!("RTRIM({})", self.name),
            _ => self.name.clone(),
        };
        Self { name, sql_type: self.sql_type.clone(), expression: Some(expression), ..*self }
    }

    pub(super) fn is_indexable(&self) -> bool {
        !matches!(self.kind, Kind::Special(_))
    }

    /// The length of a prefix for a key, or `None` for the whole column.
    pub(super) fn prefix(&self, random: &mut Rng) -> Option<u32> {
        let (Kind::Bytes { longest } | Kind::Text { longest }) = self.kind else { return None };
        if self.expression.is_some() {
            // CHECK TABLE takes a virtual column with two lengths of prefix for corrupt.
            return (longest > 100).then_some(40);
        }
        (longest > 1000 || chance(random, 25)).then(|| random.u32(3..=longest.min(LONGEST_PREFIX)))
    }

    fn new(random: &mut Rng, name: String, sql_type: String, kind: Kind) -> Self {
        let variety = *pick(random, &[5, 200, 1 << 32, 1 << 32]);
        Self { name, sql_type, kind, nullable: chance(random, 50), expression: None, variety }
    }

    pub(super) fn definition(&self) -> String {
        let Self { name, sql_type, .. } = self;
        match &self.expression {
            Some(expression) => format!("{name} {sql_type} AS ({expression})"),
            None => format!("{name} {sql_type} {}", if self.nullable { "NULL" } else { "NOT NULL" }),
        }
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
            Kind::Scalar(template) | Kind::Special(template) => template.to_owned(),
            Kind::Reference => format!("{row} - {row} % {}", version + 1),
            Kind::Bytes { longest } => string("UNHEX(MD5(#))".to_owned(), longest),
            Kind::Text { longest } => {
                string(format!("CONCAT(ELT(1 + # DIV 7 % 12, {LETTERS}), MD5(#))"), longest)
            }
        };
        let value = template.replace('#', &number);
        if self.nullable { format!("IF({choice} % 7 = 0, NULL, {value})") } else { value }
    }

    /// Strings are ASCII, which every character set has, and short enough for all to fit in one undo record.
    pub(super) fn default_value(&self) -> String {
        match self.kind {
            Kind::Bytes { longest } | Kind::Text { longest } => {
                format!("LEFT(REPEAT('Usual', 60), {longest})")
            }
            _ => self.value("1", 0),
        }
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

fn scalar(random: &mut Rng) -> (String, Kind) {
    let (sql_type, template) = pick(random, SCALARS);
    (sql_type.to_string(), Kind::Scalar(template))
}
