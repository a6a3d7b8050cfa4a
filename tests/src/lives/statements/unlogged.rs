//! Statements of which InnoDB's log has no transaction: on views, triggers, schemas, defaults and sequences.

use super::{Author, Effect, Name, PASSING_SCHEMAS, Shape, Sql, pick};

const VIEW: &str = "вид-1";

impl Author<'_> {
    pub(in crate::lives) fn unlogged(&mut self) -> Sql {
        let number = self.random.u32(..100_000);
        let drawn = match self.random.u8(..8) {
            0..2 => self.change_trigger(number),
            2..4 => Some(self.change_schema(number)),
            4 => self.sequence().map(|name| match self.random.bool() {
                true => format!("SELECT NEXTVAL({name})"),
                false => format!("ALTER SEQUENCE {name} RESTART WITH {}", number + 1),
            }),
            5 => self.table(&[Shape::Plain, Shape::Fulltext, Shape::Remote]).map(|name| {
                format!("ALTER TABLE {name} ALTER k SET DEFAULT {number}, COMMENT 'version {number}'")
            }),
            _ => None,
        };
        Sql::new(Effect::Unlogged, drawn.unwrap_or_else(|| self.change_view()))
    }

    pub(super) fn create_view(&mut self, schema: &str) -> String {
        let (name, number) = (Name::new(schema, VIEW), self.random.u32(..1000));
        format!("CREATE OR REPLACE VIEW {name} AS SELECT id FROM test.ledger WHERE k > {number}")
    }

    fn change_view(&mut self) -> String {
        let name = Name::new(&self.schema(), VIEW);
        if self.contents.tables.contains_key(&name) && self.random.bool() {
            return format!("DROP VIEW {name}");
        }
        self.create_view(&name.schema)
    }

    fn change_trigger(&mut self, number: u32) -> Option<String> {
        if let Some(trigger) = self.contents.triggers.keys().next().filter(|_| self.random.bool()) {
            return Some(format!("DROP TRIGGER {trigger}"));
        }
        let table = self.table(&Shape::ALL)?;
        let trigger = Name::new(&table.schema, &format!("déclic {number}"));
        Some(format!("CREATE TRIGGER {trigger} BEFORE INSERT ON {table} FOR EACH ROW SET NEW.k = NEW.k + 1"))
    }

    fn change_schema(&mut self, number: u32) -> String {
        let schema = pick(self.random, &PASSING_SCHEMAS);
        let is_in_innodb =
            |(name, table): (&Name, &super::Table)| name.schema == schema && table.engine.is_some();
        if !self.contents.schemas.contains(schema) {
            format!("CREATE DATABASE `{schema}` COLLATE utf8mb4_unicode_ci")
        } else if self.contents.tables.iter().any(is_in_innodb) {
            format!("ALTER DATABASE `{schema}` COMMENT 'version {number}'")
        } else {
            format!("DROP DATABASE `{schema}`")
        }
    }
}
