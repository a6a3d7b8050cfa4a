//! What the server's own definition of a table must agree with.

/// One column as InnoDB's dictionary has it (`SYS_COLUMNS`).
pub struct ColumnShape {
    /// As SQL shows it, in UTF-8.
    pub name: Vec<u8>,
    /// False for `NOT NULL`.
    pub is_nullable: bool,
    /// The most bytes that a value takes.
    pub length: usize,
}

/// The columns and indexes of a table as InnoDB's dictionary has them.
pub struct Shape {
    /// With those that the server hides, such as `FTS_DOC_ID`.
    pub columns: Vec<ColumnShape>,
    /// The names of those whose creation is committed.
    pub indexes: Vec<Vec<u8>>,
}
