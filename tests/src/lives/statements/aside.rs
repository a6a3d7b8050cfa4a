//! The tables on which no binary log can be replayed after a restore: those of other engines, which stay as in
//! the base, and the one that is imported.

use super::{Author, COLUMNS, Effect, LASTING_SCHEMAS, Name, Sql, pick};

/// Their statements have this GTID domain, which a replay leaves out.
pub(in crate::lives) const ASIDE_DOMAIN: u32 = 1;
pub(in crate::lives) const IMPORTED: &str = "imported";
/// It changes between InnoDB and the others.
const CHAMELEON: &str = "caméléon";
const OTHERS: [(&str, &str); 3] = [("aria-1", "Aria"), ("старый", "MyISAM"), ("aria 2", "Aria")];

pub(in crate::lives) fn is_aside(name: &Name) -> bool {
    [IMPORTED, CHAMELEON].contains(&name.table.as_str()) || OTHERS.iter().any(|other| other.0 == name.table)
}

/// Closing the table keeps a kill from damaging it.
fn close(name: &Name) -> String {
    format!("FLUSH LOCAL TABLES {name}")
}

impl Author<'_> {
    pub(super) fn first_aside_tables(&mut self) -> Vec<Sql> {
        let chameleon = (CHAMELEON, pick(self.random, &["InnoDB", "InnoDB", "Aria", "MyISAM"]));
        let mut all = vec![self.create_aside(&Name::new("test", IMPORTED), "InnoDB")];
        for (table, engine) in [OTHERS[0], OTHERS[1], chameleon] {
            all.push(self.create_aside(&Name::new(LASTING_SCHEMAS[1], table), engine));
        }
        all
    }

    fn create_aside(&mut self, name: &Name, engine: &str) -> Sql {
        let create = format!("CREATE TABLE {name} ({COLUMNS}) ENGINE = {engine} {}", self.rows());
        Sql::aside(Effect::Unlogged, format!("{create}; {}", close(name)))
    }

    pub(in crate::lives) fn on_other_engine(&mut self) -> Sql {
        let (table, engine) = pick(self.random, &OTHERS);
        let name = Name::new(LASTING_SCHEMAS[1], table);
        if !self.contents.tables.contains_key(&name) {
            return self.create_aside(&name, engine);
        }
        let text = match self.random.u8(..5) {
            0 => format!("DROP TABLE {name}"),
            1 => format!("ALTER TABLE {name} ADD COLUMN c{} INT; {}", self.random.u32(..), close(&name)),
            _ => format!("UPDATE {name} SET k = k + 1; {}", close(&name)),
        };
        Sql::aside(Effect::Unlogged, text)
    }

    pub(in crate::lives) fn change_engine(&mut self) -> Sql {
        let name = Name::new(LASTING_SCHEMAS[1], CHAMELEON);
        let is_other = self.contents.tables[&name].has_other_engine();
        let engine = if is_other { "InnoDB" } else { pick(self.random, &["Aria", "MyISAM"]) };
        Sql::aside(Effect::Ddl, format!("ALTER TABLE {name} ENGINE = {engine}; {}", close(&name)))
    }
}
