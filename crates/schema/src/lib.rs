//! What MariaDB's SQL layer knows about tables, above InnoDB: their names, their definitions, and the DDL
//! statements that are under way.
//!
//! A [`TableName`] is a name as files spell it, [`decode_name`] turns that spelling into the one that SQL
//! shows, and [`names`] tells the kinds of InnoDB's tables apart. An [`frm::Frm`] is the server's definition
//! of a table, which must agree with the [`Shape`] that InnoDB's dictionary has for it. The
//! [`ddl_log::DdlLog`] lists the statements that a crash has interrupted.

pub mod ddl_log;
mod encoding;
pub mod frm;
pub mod names;
mod shape;
mod table_name;

pub use encoding::decode_name;
pub use shape::{ColumnShape, Shape};
pub use table_name::{BadName, TableName};
