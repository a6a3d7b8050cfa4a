//! Why rows cannot be read or written.

use std::path::PathBuf;

use recover_report::Problem;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why rows cannot be read or written.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "the messages say what the fields are")]
pub enum Error {
    /// A file or a page cannot be read or written.
    #[error(transparent)]
    Tree(recover_btree::Error),
    /// The folder for the result cannot be used.
    #[error(transparent)]
    Config(recover_config::Error),
    /// The stream for the result has failed.
    #[error("the output cannot be written, and is cut short: {0}")]
    Output(std::io::Error),
    /// One table cannot be read, though others may.
    #[error("{}: {}. {}", .0.table.as_deref().unwrap_or_default(), .0.problem, .0.remedy)]
    Table(Box<Problem>),
    /// What is asked for does not exist, or makes no sense.
    #[error("{0}")]
    Request(String),
    /// It does, but this command cannot do it.
    #[error("{0}")]
    Unsupported(String),
    /// Files would be overwritten.
    #[error("{} is not empty. Name a new folder with --to", path.display())]
    NotEmpty { path: PathBuf },
}

impl<T: Into<recover_btree::Error>> From<T> for Error {
    fn from(error: T) -> Self {
        Self::Tree(error.into())
    }
}

impl Error {
    /// `name` is InnoDB's, and `extension` that of the file at fault.
    pub(crate) fn of_table(name: &str, extension: &str, problem: impl ToString, remedy: &str) -> Self {
        let mut problem = Problem::new(format!("{name}.{extension}"), problem.to_string(), remedy.to_owned());
        problem.table = Some(recover_schema::names::sql_name(name));
        Self::Table(problem.into())
    }
}
