//! B-trees and R-trees.
//!
//! ```text
//! level 1            [ min | 20 | 40 ]          node pointers: a key, and a child page
//!                    /       |       \
//! level 0    [ 3 7 12 ] <-> [ 25 31 ] <-> [ 40 52 ]        the records themselves
//! ```
//!
//! - The root never moves, since the dictionary names it. It is the only page that may be empty.
//! - The pages of a level are linked both ways.
//! - A pointer to a leaf is only a lower bound: 20 stays when the record 20 goes. A pointer to an inner
//!   page equals the first key of that page.
//! - The first pointer of each level is flagged as the minimum, and its key means nothing.
//! - In an R-tree the key of a pointer is a box around all that lies under it.
//!
//! | To follow | Read |
//! |---|---|
//! | Reading | `read`, `node`, `scan`, `salvage` |
//! | An edit on its way down | `edit`, `route`, `leaves`, `rewrite` |
//! | And on its way up | `pack`, `rebuild`, `restructure` |

mod definition;
mod edit;
mod keys;
mod leaves;
mod node;
mod pack;
mod read;
mod rebuild;
mod restructure;
mod rewrite;
mod route;
mod salvage;
mod scan;
mod spatial;
mod walk;
mod whole;

pub use definition::{Tree, TreeKind};
pub use keys::{Keys, compare_keys};
pub use node::Node;
pub use rewrite::{DeleteMark, Rewriter};
pub use route::{Route, SortedKeys};
pub use salvage::{BadPage, Coverage};
pub use spatial::BoundingBox;
