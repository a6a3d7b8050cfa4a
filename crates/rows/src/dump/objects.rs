//! Views and triggers, each under the settings of the session that created it.

use std::collections::BTreeSet;

use recover_schema::names::sql_name;
use recover_schema::objects::{Dependency, Origin, Trigger, View};
use recover_schema::sql::{identifier, is_harmless, write_hexadecimal};

use super::contents::{Contents, SYSTEM_SCHEMAS};
use crate::error::Error;
use crate::format::sql::SESSION;
use crate::sink::Sink;
use crate::summary::Summary;
use crate::table::{own_name_of, schema_of};

/// The client would drop a comment, or take one of the others for its own business.
const NOT_FOR_THE_CLIENT: [&str; 6] = ["--", "#", "/*", "\\", ";;", "delimiter"];

fn is_utf8(origin: &Origin) -> bool {
    origin.character_set.starts_with("utf8")
}

fn enter(sink: &mut Sink<'_>, Origin { character_set, collation }: &Origin) {
    sink.text(&format!(
        "SET character_set_client = '{character_set}', collation_connection = '{collation}';\n"
    ));
}

/// They come after the table's rows, which must not fire them.
pub(super) fn write_triggers(sink: &mut Sink<'_>, table: &str, file: &[u8], summary: &mut Summary) {
    let triggers = Trigger::parse_all(file).unwrap_or_else(|problem| {
        let problem = format!("its triggers are left out, because their file cannot be used: {problem}");
        if let Error::Table(problem) = Error::of_table(table, "TRG", problem, "Create them again") {
            summary.problems.push(*problem);
        }
        Vec::new()
    });
    for Trigger { statement, sql_mode, origin } in triggers {
        enter(sink, &origin);
        sink.text(&format!("SET sql_mode = {sql_mode};\n"));
        let text = String::from_utf8_lossy(&statement).to_lowercase();
        let is_readable = is_harmless(&statement) && (statement.is_ascii() || is_utf8(&origin));
        if is_readable && !NOT_FOR_THE_CLIENT.iter().any(|mark| text.contains(mark)) {
            sink.bytes.extend([b"DELIMITER ;;\n", &statement[..], b";;\nDELIMITER ;\n"].concat());
        } else {
            sink.text(&format!("EXECUTE IMMEDIATE _{} ", origin.character_set));
            write_hexadecimal(&mut sink.bytes, &statement);
            sink.text(";\n");
        }
        sink.text(SESSION);
    }
}

/// The first thing that a view needs and that is not among those `written`.
fn find_lacking(view: &View, written: &BTreeSet<String>) -> Option<String> {
    view.dependencies().into_iter().find_map(|dependency| match dependency {
        Dependency::Function(name) => Some(format!("the function {name}")),
        // Every server has those, and makes up a table such as `seq_1_to_9`.
        Dependency::Table(schema, name) if SYSTEM_SCHEMAS.contains(&&*schema) || name.starts_with("seq_") => {
            None
        }
        Dependency::Table(schema, name) => {
            Some(format!("{schema}.{name}")).filter(|name| !written.contains(name))
        }
    })
}

/// Each comes after the views that it reads. One that would end the load with an error is only a comment.
pub(super) fn write_views(sink: &mut Sink<'_>, contents: &Contents, summary: &mut Summary) {
    let mut written: BTreeSet<_> = summary.tables.iter().map(|table| table.name.clone()).collect();
    let mut waiting: Vec<_> = contents.views.iter().collect();
    while let Some(position) = waiting.iter().position(|(_, view)| find_lacking(view, &written).is_none()) {
        let (name, view) = waiting.remove(position);
        let statement = view.create_statement(&own_name_of(name));
        sink.text("\n");
        sink.statement(format!("USE {}", identifier(&schema_of(name))));
        if statement.is_ascii() || is_utf8(&view.origin) {
            enter(sink, &view.origin);
        }
        sink.statement(statement);
        sink.text("SET NAMES utf8mb4;\n");
        written.insert(sql_name(name));
    }
    for (name, view) in waiting {
        sink.comment(&String::from_utf8_lossy(&view.create_statement(&own_name_of(name))));
        let lacking = find_lacking(view, &written).unwrap_or_default();
        summary
            .left_out
            .push(format!("the view {}, which needs {lacking}; a comment has its text", sql_name(name)));
    }
}
