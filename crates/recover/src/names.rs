//! Table names as people type them.

use recover_format::decode_name;

/// Whether `typed`, which is `table`, `schema.table` or `schema/table`, means InnoDB's table or file `name`,
/// or the table that it is a partition of.
pub(crate) fn names_table(typed: &str, name: &str) -> bool {
    let typed = typed.trim_start_matches("./").trim_end_matches(".ibd").replace('`', "");
    let mut parts = name.trim_end_matches(".ibd").rsplit('/');
    let (table, schema) = (parts.next().unwrap_or_default(), parts.next().unwrap_or_default());
    let whole = ["#P#", "#p#", "#i#"]
        .iter()
        .filter_map(|mark| table.split_once(mark))
        .map(|(whole, _)| whole)
        .min_by_key(|whole| whole.len());
    let spellings = [Some(table), whole]
        .into_iter()
        .flatten()
        .flat_map(|table| [table.to_owned(), format!("{schema}/{table}"), format!("{schema}.{table}")]);
    spellings.into_iter().any(|spelling| spelling == typed || decode_name(&spelling) == typed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_has_several_spellings() {
        for typed in [
            "shop.my-orders",
            "shop/my@002dorders",
            "my-orders",
            "`shop`.`my-orders`",
            "./shop/my@002dorders#P#p1.ibd",
        ] {
            assert!(names_table(typed, "./shop/my@002dorders#P#p1.ibd"), "{typed}");
        }
        for typed in ["other.my-orders", "orders", "shop", "shop.my-orders#P#p2"] {
            assert!(!names_table(typed, "shop/my@002dorders#P#p1"), "{typed}");
        }
    }
}
