//! What the server's own definition of a table must agree with.

pub struct ColumnShape {
    pub name: Vec<u8>,
    pub is_nullable: bool,
    /// In bytes.
    pub length: usize,
}

pub struct Shape {
    pub columns: Vec<ColumnShape>,
    /// The names of those whose creation is committed.
    pub indexes: Vec<Vec<u8>>,
}
