//! Putting a [`Definition`] together from the parts of an `.frm` file. [`crate::frm`] draws the file as a whole.
//!
//! ```text
//! after the keys   | default record | CONNECTION | engine | partitioning | parsers | a long comment |
//! the form         | 288 bytes | gap | fields | names | lists of labels | comments | expressions |
//! ```

use recover_format::{Malformed, ensure};

use super::cursor::{Cursor, name};
use super::extras::Extras;
use super::fields::{Context, FIELD_SIZE, Field, find_collation};
use super::keys::parse_keys;
use super::{Column, ColumnType, Definition, Generated, Visibility};
use crate::{frm, sql};

/// Offsets in the header.
mod header {
    pub(super) const EXTRAS_LENGTH: usize = 4;
    pub(super) const KEYS_OFFSET: usize = 6;
    /// 0xFFFF if it is at `LONG_KEYS_LENGTH`.
    pub(super) const KEYS_LENGTH: usize = 14;
    pub(super) const RECORD_LENGTH: usize = 16;
    pub(super) const MAX_ROWS: usize = 18;
    pub(super) const MIN_ROWS: usize = 22;
    pub(super) const OPTIONS: usize = 30;
    pub(super) const AVERAGE_ROW_LENGTH: usize = 34;
    pub(super) const COLLATION_LOW: usize = 38;
    /// Two bits each, of which 1 is no and 2 is yes: TRANSACTIONAL, PAGE_CHECKSUM, SEQUENCE.
    pub(super) const CHOICES: usize = 39;
    pub(super) const ROW_FORMAT: usize = 40;
    pub(super) const COLLATION_HIGH: usize = 41;
    pub(super) const SAMPLE_PAGES: usize = 42;
    pub(super) const AUTO_RECALCULATE: usize = 44;
    pub(super) const LONG_KEYS_LENGTH: usize = 47;
    pub(super) const SERVER_VERSION: usize = 51;
    pub(super) const SEGMENT_LENGTH: usize = 55;
    pub(super) const KEY_BLOCK_SIZE: usize = 62;
    pub(super) const SIZE: usize = 64;
}

/// Offsets in the form.
mod form {
    /// A length, and the text. With a length of 255 it is in the segment instead.
    pub(super) const COMMENT: usize = 46;
    pub(super) const FIELD_COUNT: usize = 258;
    pub(super) const GAP_LENGTH: usize = 260;
    pub(super) const NAMES_LENGTH: usize = 268;
    pub(super) const LABEL_LIST_COUNT: usize = 270;
    pub(super) const LABELS_LENGTH: usize = 274;
    pub(super) const COMMENTS_LENGTH: usize = 284;
    pub(super) const EXPRESSIONS_LENGTH: usize = 286;
    pub(super) const SIZE: usize = 288;
}

/// Bits of the options (`HA_OPTION_*`). Without the first, a record starts with a bit that is no NULL flag.
const PACKED_RECORD: usize = 1;
const NAMED_OPTIONS: [(usize, &str); 6] = [
    (2, "PACK_KEYS=1"),
    (0x80, "PACK_KEYS=0"),
    (0x1000, "STATS_PERSISTENT=1"),
    (0x2000, "STATS_PERSISTENT=0"),
    (0x20, "CHECKSUM=1"),
    (0x40, "DELAY_KEY_WRITE=1"),
];
const ROW_FORMATS: [&str; 8] = ["", "FIXED", "DYNAMIC", "COMPRESSED", "REDUNDANT", "COMPACT", "", "PAGE"];
const NOT_VERSIONED: u8 = 8;
const MARIADB_10_2_2: usize = 100_202;

impl Definition {
    /// The error says what is wrong with the file, or what in it is not supported.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        ensure(frm::is_of_innodb(bytes), "it defines no InnoDB table")?;
        let file = Cursor(bytes);
        let mut after_header = file.at(header::SIZE)?;
        let mut extras =
            Extras::parse(Cursor(after_header.bytes(file.number_at(header::EXTRAS_LENGTH, 2)?)?))?;
        let form = file.at(after_header.number(4)?)?;
        let keys = file.at(file.number_at(header::KEYS_OFFSET, 2)?)?;
        let mut after_keys = keys.at(match file.number_at(header::KEYS_LENGTH, 2)? {
            0xFFFF => file.number_at(header::LONG_KEYS_LENGTH, 4)?,
            length => length,
        })?;
        let record = Cursor(after_keys.bytes(file.number_at(header::RECORD_LENGTH, 2)?)?);
        let segment = Cursor(after_keys.bytes(file.number_at(header::SEGMENT_LENGTH, 4)?)?);

        let collation =
            file.number_at(header::COLLATION_HIGH, 1)? << 8 | file.number_at(header::COLLATION_LOW, 1)?;
        let mut definition = Self {
            columns: Vec::new(),
            keys: Vec::new(),
            is_sequence: file.number_at(header::CHOICES, 1)? >> 4 & 3 == 2,
            versioning: extras.versioning,
            partitioning: Vec::new(),
            collation: find_collation(collation)?,
            period: extras.period.clone().map(|(name, _, columns)| (name, columns)),
            checks: Vec::new(),
            options: Vec::new(),
            declares_row_format: false,
        };
        definition.read_options(file)?;
        extras.write_next_options(&mut definition.options)?;
        definition.read_columns(file, form, record, &mut extras)?;
        let block_size = file.number_at(header::KEY_BLOCK_SIZE, 2)?;
        definition.keys = parse_keys(keys, &definition.columns, block_size, &mut extras)?;
        definition.read_segment(segment, form)?;
        for period in definition.versioning.iter().chain(definition.period.iter().map(|(_, period)| period)) {
            ensure(period.start.max(period.end) < definition.columns.len(), "a period names no column")?;
        }
        Ok(definition)
    }

    fn read_options(&mut self, file: Cursor<'_>) -> Result<(), Malformed> {
        let mut options = Vec::new();
        for (name, offset, size) in [
            ("MIN_ROWS", header::MIN_ROWS, 4),
            ("MAX_ROWS", header::MAX_ROWS, 4),
            ("AVG_ROW_LENGTH", header::AVERAGE_ROW_LENGTH, 4),
            ("STATS_SAMPLE_PAGES", header::SAMPLE_PAGES, 2),
            ("KEY_BLOCK_SIZE", header::KEY_BLOCK_SIZE, 2),
        ] {
            let value = file.number_at(offset, size)?;
            if value != 0 {
                options.push(format!("{name}={value}"));
            }
        }
        let bits = file.number_at(header::OPTIONS, 2)?;
        for (bit, option) in NAMED_OPTIONS {
            if bits & bit != 0 {
                options.push(option.to_owned());
            }
        }
        if let choice @ 1..=2 = file.number_at(header::AUTO_RECALCULATE, 1)? {
            options.push(format!("STATS_AUTO_RECALC={}", 2 - choice));
        }
        for (name, shift) in [("TRANSACTIONAL", 0), ("PAGE_CHECKSUM", 2)] {
            if let choice @ 1..=2 = file.number_at(header::CHOICES, 1)? >> shift & 3 {
                options.push(format!("{name}={}", choice - 1));
            }
        }
        let row_format = ROW_FORMATS.get(file.number_at(header::ROW_FORMAT, 1)?).unwrap_or(&"");
        self.declares_row_format = !row_format.is_empty();
        if self.declares_row_format {
            options.push(format!("ROW_FORMAT={row_format}"));
        }
        for option in options {
            self.options.extend(format!(" {option}").bytes());
        }
        Ok(())
    }

    fn read_columns(
        &mut self,
        file: Cursor<'_>,
        form: Cursor<'_>,
        record: Cursor<'_>,
        extras: &mut Extras<'_>,
    ) -> Result<(), Malformed> {
        let size = |offset| form.number_at(offset, 2);
        let mut rest = form.at(form::SIZE + size(form::GAP_LENGTH)?)?;
        let fields = rest.bytes(size(form::FIELD_COUNT)? * FIELD_SIZE)?;
        let names = Cursor(rest.bytes(size(form::NAMES_LENGTH)?)?).list()?;
        let mut labels = Cursor(rest.bytes(size(form::LABELS_LENGTH)?)?);
        let mut comments = Cursor(rest.bytes(size(form::COMMENTS_LENGTH)?)?);
        let expressions = Cursor(rest.bytes(size(form::EXPRESSIONS_LENGTH)?)?);
        ensure(!names.is_empty() && names.len() * FIELD_SIZE == fields.len(), "a column has no name")?;
        let label_lists =
            (0..size(form::LABEL_LIST_COUNT)?).map(|_| labels.list()).collect::<Result<Vec<_>, _>>()?;

        let server_version = file.number_at(header::SERVER_VERSION, 4)?;
        let mut null_bit = usize::from(file.number_at(header::OPTIONS, 2)? & PACKED_RECORD == 0);
        let mut geometries = extras.geometries.chunks(12);
        for (position, (bytes, own_name)) in fields.chunks(FIELD_SIZE).zip(names).enumerate() {
            let field = Field::parse(Cursor(bytes))?;
            let type_name = extras.type_names.get(&position).copied();
            let context = Context { label_lists: &label_lists, type_name, server_version };
            let mut column = field.column(name(own_name)?, &context)?;
            let is_null = column.is_nullable && record.number_at(null_bit / 8, 1)? >> (null_bit % 8) & 1 == 1;
            null_bit += usize::from(column.is_nullable);
            // The record has anything in the place of a default that is an expression.
            column.default = field.default(&column, record, is_null).unwrap_or_else(|_| Some(Vec::new()));
            if let ColumnType::Geometry = column.kind
                && let Some(Ok(system @ 1..)) = geometries.next().map(|bytes| Cursor(bytes).number_at(7, 4))
            {
                column.sql_type.extend(format!(" REF_SYSTEM_ID={system}").bytes());
            }
            set_flags(&mut column, extras.column_flags.get(position).copied().unwrap_or(0));
            if field.comment_length > 0 {
                column.options.extend(b" COMMENT ");
                sql::write_quoted(&mut column.options, comments.bytes(field.comment_length)?);
            }
            extras.write_next_options(&mut column.options)?;
            self.columns.push(column);
        }
        if !expressions.0.is_empty() {
            ensure(server_version >= MARIADB_10_2_2, "it has generated columns in the form of before 10.2")?;
            self.read_expressions(expressions, extras)?;
        }
        let is_unreadable =
            |column: &Column| column.generated.is_none() && column.default == Some(Vec::new());
        ensure(!self.columns.iter().any(is_unreadable), "the default of a column is no value of its type")
    }

    /// After 16 bytes of nothing, each is:
    ///
    /// ```text
    /// | kind: 1 | column: 2 | length of the text: 2 | length of the name: 1 | name | text |
    /// ```
    fn read_expressions(&mut self, section: Cursor<'_>, extras: &Extras<'_>) -> Result<(), Malformed> {
        let mut rest = section.at(16)?;
        while !rest.0.is_empty() {
            let (kind, position, length) = (rest.number(1)?, rest.number(2)?, rest.number(2)?);
            let own_name = name(rest.counted(1)?)?;
            let text = rest.bytes(length)?.to_vec();
            match (kind, self.columns.get_mut(position)) {
                (0 | 1, Some(column)) => {
                    column.generated = Some(if kind == 0 { Generated::Virtual } else { Generated::Stored });
                    column.expression = text;
                }
                (2, Some(column)) => column.default = Some([b"(", &text[..], b")"].concat()),
                (3, Some(column)) => column.check = Some(text),
                (4, _) if extras.period.as_ref().is_some_and(|(_, check, _)| *check == own_name) => {}
                (4, _) => self.checks.push((own_name, text)),
                _ => return Err(Malformed("an expression belongs to nothing")),
            }
        }
        Ok(())
    }

    fn read_segment(&mut self, mut segment: Cursor<'_>, form: Cursor<'_>) -> Result<(), Malformed> {
        const LONG_COMMENT: usize = 255;
        // Old servers end it early.
        if segment.0.len() > 2 {
            let (connection, _engine) = (segment.counted(2)?, segment.counted(2)?);
            if !connection.is_empty() {
                self.options.extend(b" CONNECTION=");
                sql::write_quoted(&mut self.options, connection);
            }
        }
        if segment.0.len() > 5 {
            self.partitioning = segment.counted(4)?.to_vec();
            segment.bytes(2)?;
        }
        for key in self.keys.iter_mut().filter(|key| key.has_parser) {
            key.options
                .extend(format!(" WITH PARSER {}", sql::identifier(&name(segment.until(0)?)?)).bytes());
        }
        let comment = match form.number_at(form::COMMENT, 1)? {
            LONG_COMMENT => segment.counted(2)?,
            _ => form.at(form::COMMENT)?.counted(1)?,
        };
        if !comment.is_empty() {
            self.options.extend(b" COMMENT=");
            sql::write_quoted(&mut self.options, comment);
        }
        Ok(())
    }
}

fn set_flags(column: &mut Column, flags: u8) {
    use Visibility::*;
    column.visibility = [Visible, Invisible, Implicit, Internal][usize::from(flags & 3)];
    match column.visibility {
        Invisible => column.options.extend(b" INVISIBLE"),
        Internal if column.name.starts_with("DB_ROW_HASH_") => column.generated = Some(Generated::Virtual),
        _ => {}
    }
    if flags & NOT_VERSIONED != 0 && matches!(column.visibility, Visible | Invisible) {
        column.options.extend(b" WITHOUT SYSTEM VERSIONING");
    }
}
