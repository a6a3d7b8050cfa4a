//! Allocation within a tablespace (`fsp0fsp`): extents, file segments and the lists that hold them. The
//! structures are drawn at [`SpaceHeader`](recover_format::page::SpaceHeader) and the views beside it.

mod extents;
mod list;
mod segment;

pub use list::{list_nodes, walk_list};
pub use segment::FileSegment;
