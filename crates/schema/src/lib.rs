//! What MariaDB's SQL layer knows about tables, above InnoDB: their names, their definitions, and the DDL
//! statements that are under way.
//!
//! A [`TableName`] is a name as files spell it, [`decode_name`] turns that spelling into the one that SQL
//! shows, and [`names`] tells the kinds of InnoDB's tables apart. An [`frm::Frm`] is the server's definition
//! of a table, which must agree with the [`Shape`] that InnoDB's dictionary has for it. The
//! [`ddl_log::DdlLog`] lists the statements that a crash has interrupted.
//!
//! A [`definition::Definition`] is all that an `.frm` file says. It gives the `CREATE TABLE` statement, and each of its
//! columns turns stored bytes into a [`value`]. [`objects`] has schemas, views and triggers, and [`sql`] quotes it all.

pub mod ddl_log;
pub mod definition;
mod encoding;
pub mod frm;
pub mod names;
pub mod objects;
mod shape;
pub mod sql;
mod table_name;
pub mod value;

pub use encoding::decode_name;
pub use shape::{ColumnShape, Shape};
pub use table_name::{BadName, TableName};
