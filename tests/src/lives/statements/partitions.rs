//! Statements on partitions. Each is named after its upper bound.

use super::{Author, Shape, Sql, ddl};

pub(super) const BY_RANGE: &str = "PARTITION BY RANGE (id) (PARTITION p100 VALUES LESS THAN (100),
    PARTITION p200 VALUES LESS THAN (200), PARTITION p300 VALUES LESS THAN (300))";

fn partition(bound: u32) -> String {
    format!("PARTITION p{bound} VALUES LESS THAN ({bound})")
}

impl Author<'_> {
    pub(super) fn change_partitions(&mut self) -> Option<Vec<Sql>> {
        let Some(name) = self.table(&[Shape::Partitioned]) else {
            return Some(vec![ddl(format!("ALTER TABLE {} {BY_RANGE}", self.table(&[Shape::Plain])?))]);
        };
        let parts = self.contents.tables[&name].definition.split("LESS THAN (").skip(1);
        let bounds: Vec<u32> = parts.filter_map(|part| part.split_once(')')?.0.parse().ok()).collect();
        let (first, last) = (*bounds.first()?, *bounds.last()?);
        let (any, other) = (*self.random.choice(&bounds)?, self.free_name());
        let alter = |change: String| ddl(format!("ALTER TABLE {name} {change}"));
        Some(match (self.random.u8(..10), bounds.get(1)) {
            (0..2, Some(_)) => vec![alter(format!("DROP PARTITION p{any}"))],
            (2, Some(&second)) => {
                vec![alter(format!("REORGANIZE PARTITION p{first}, p{second} INTO ({})", partition(second)))]
            }
            (3, _) if first > 1 => {
                let halves = [partition(first / 2), partition(first)].join(", ");
                vec![alter(format!("REORGANIZE PARTITION p{first} INTO ({halves})"))]
            }
            (4, _) => vec![alter(format!("TRUNCATE PARTITION p{any}"))],
            (5, _) => vec![
                ddl(format!("CREATE TABLE {other} LIKE {name}")),
                ddl(format!("ALTER TABLE {other} REMOVE PARTITIONING")),
                alter(format!("EXCHANGE PARTITION p{any} WITH TABLE {other}")),
            ],
            (6, Some(_)) if !self.is_older => {
                vec![alter(format!("CONVERT PARTITION p{any} TO TABLE {other}"))]
            }
            (7, _) => vec![alter(format!("REBUILD PARTITION p{any}"))],
            _ => vec![alter(format!("ADD PARTITION ({})", partition(last + 100)))],
        })
    }
}
