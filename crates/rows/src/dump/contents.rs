//! Choosing what a dump holds.

use std::collections::{BTreeMap, BTreeSet};

use recover_schema::definition::Definition;
use recover_schema::frm;
use recover_schema::names::{is_intermediate, names_table, sql_name, warn_of_unknown};
use recover_schema::objects::View;

use super::Dump;
use super::source::Source;
use crate::error::{Error, Result};
use crate::format::Format;

/// An empty server has its own.
pub(super) const SYSTEM_SCHEMAS: [&str; 4] = ["mysql", "sys", "performance_schema", "information_schema"];

/// Names are as files spell them.
#[derive(Default)]
pub(super) struct Contents {
    pub schemas: BTreeSet<String>,
    /// Sequences first, because defaults draw from them.
    pub tables: Vec<String>,
    pub sequences: Vec<(String, Definition)>,
    pub views: BTreeMap<String, View>,
    pub left_out: Vec<String>,
}

fn schema(name: &str) -> &str {
    name.split('/').next().unwrap_or_default()
}

impl Contents {
    pub(super) fn list(source: &dyn Source, request: &Dump) -> Result<Self> {
        let is_wanted = |name: &&String| match &request.tables[..] {
            [] => !SYSTEM_SCHEMAS.contains(&schema(name)),
            typed => typed.iter().any(|typed| names_table(typed, name)),
        };
        let (stored, schemas) = (source.list_stored()?, source.list("opt")?);
        let mut names = source.list("frm")?;
        names.extend(stored.iter().cloned());
        names.retain(|name| !is_intermediate(name));
        for typed in &request.tables {
            // An empty schema matches its `*`.
            let empty = schemas.iter().filter(|_| typed.ends_with(".*"));
            if let Some(text) =
                warn_of_unknown("--table", typed, names.iter().chain(empty).map(String::as_str))
            {
                return Err(Error::Request(text));
            }
        }

        let mut contents = Self::default();
        let mut of_other_engines = Vec::new();
        for name in names.iter().filter(is_wanted) {
            let frm = source.read(name, "frm")?.unwrap_or_default();
            if frm::is_view(&frm) && !stored.contains(name) {
                contents.add_view(name, &frm, request.format);
            } else if frm::is_of_other_engine(&frm) && !stored.contains(name) {
                of_other_engines.push(sql_name(name));
            } else if let Ok(definition @ Definition { is_sequence: true, .. }) = Definition::parse(&frm) {
                contents.tables.insert(contents.sequences.len(), name.clone());
                contents.sequences.push((name.clone(), definition));
            } else {
                contents.tables.push(name.clone());
            }
        }
        let is_whole =
            |name: &&String| request.tables.iter().all(|typed| typed.ends_with(".*")) && is_wanted(name);
        let names =
            contents.tables.iter().chain(contents.views.keys()).chain(schemas.iter().filter(is_whole));
        contents.schemas = names.map(|name| schema(name).to_owned()).collect();
        if !of_other_engines.is_empty() {
            contents.left_out.push(format!("the tables of other engines: {}", of_other_engines.join(", ")));
        }
        if request.tables.is_empty() {
            contents
                .left_out
                .push("users, grants, routines and events, with all else in the schema mysql".to_owned());
        }
        Ok(contents)
    }

    fn add_view(&mut self, name: &str, file: &[u8], format: Format) {
        match View::parse(file) {
            Ok(view) if format == Format::Sql => _ = self.views.insert(name.to_owned(), view),
            Ok(_) => self.left_out.push(format!("the view {}, which only SQL can hold", sql_name(name))),
            Err(problem) => self.left_out.push(format!("the view {}: {problem}", sql_name(name))),
        }
    }
}
