//! Table names: InnoDB's, which are `schema/table` in the file name encoding, and those that people type.
//!
//! | InnoDB's name | What it is |
//! |---|---|
//! | `shop/orders` | A table |
//! | `shop/orders#P#p0`, `shop/orders#P#p0#SP#p0sp0` | A partition, a subpartition |
//! | `shop/orders#i#02` | The table of a vector index |
//! | `shop/FTS_0000000000000012_CONFIG` | A part of the FULLTEXT indexes of table 0x12 |
//! | `shop/#sql-alter-…`, `shop/orders#P#p0#TMP#` | A work table or partition of a DDL statement |
//! | `SYS_FOREIGN` | A table of the dictionary |

use recover_format::TableId;

use crate::encoding::decode_name;

/// How many names are offered for one that matches nothing.
const MOST_SUGGESTIONS: usize = 3;
/// The hexadecimal digits of a table id in the name of a FULLTEXT table.
const ID_DIGITS: usize = 16;

/// Whether this is a work table or work partition of a DDL statement.
pub fn is_intermediate(name: &str) -> bool {
    name.contains("/#sql") || name.ends_with("#TMP#") || name.ends_with("#REN#")
}

/// The table whose FULLTEXT index a table named `FTS_<table id>_…` is a part of.
pub fn fulltext_parent(name: &str) -> Option<TableId> {
    let (_, own_part) = name.split_once("/FTS_")?;
    let (digits, rest) = own_part.split_at_checked(ID_DIGITS)?;
    if !rest.starts_with('_') {
        return None;
    }
    u64::from_str_radix(digits, 16).ok().map(TableId)
}

/// The table that a partition or the table of a vector index belongs to, or else `name`.
pub fn whole_table(name: &str) -> &str {
    let end = ["#P#", "#p#", "#i#"].iter().filter_map(|mark| name.find(mark)).min();
    &name[..end.unwrap_or(name.len())]
}

/// The table that the user knows, for one of InnoDB's. `None` for work tables, those of FULLTEXT indexes, and
/// the dictionary's own.
pub fn visible_name(name: &[u8]) -> Option<String> {
    let name = String::from_utf8_lossy(name);
    let is_visible = name.contains('/') && !is_intermediate(&name) && fulltext_parent(&name).is_none();
    if is_visible { Some(whole_table(&name).to_owned()) } else { None }
}

/// `schema.table`, with the characters that SQL shows.
pub fn sql_name(name: &str) -> String {
    decode_name(&name.replacen('/', ".", 1))
}

/// The name of the whole table as a statement takes it.
pub fn quoted_name(name: &str) -> String {
    let parts =
        whole_table(name).split('/').map(|part| format!("`{}`", decode_name(part).replace('`', "``")));
    parts.collect::<Vec<_>>().join(".")
}

/// Whether `typed`, which is `table`, `schema.table`, `schema.*` or a path, means InnoDB's table or file `name`,
/// or the table that it is a partition of.
pub fn names_table(typed: &str, name: &str) -> bool {
    let typed = typed.trim_start_matches("./").replace('`', "");
    let mut parts = name.strip_suffix(".ibd").unwrap_or(name).rsplit('/');
    let table = parts.next().unwrap_or_default();
    let schema = parts.next().unwrap_or_default();
    let mut spellings = vec![format!("{schema}.*"), format!("{schema}/{table}.ibd"), format!("{table}.ibd")];
    for table in [table, whole_table(table)] {
        spellings.extend([table.to_owned(), format!("{schema}/{table}"), format!("{schema}.{table}")]);
    }
    spellings.iter().any(|spelling| *spelling == typed || decode_name(spelling).replace('`', "") == typed)
}

/// The warning for a `flag` whose value is none of InnoDB's `names`. `None` if it is one of them.
pub fn warn_of_unknown<'a>(
    flag: &str,
    typed: &str,
    names: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    let wanted = typed.replace('`', "").to_lowercase();
    let mut scored = Vec::new();
    for name in names {
        if names_table(typed, name) {
            return None;
        }
        let Some(name) = visible_name(name.as_bytes()).map(|name| sql_name(&name)) else { continue };
        let lower = name.to_lowercase();
        let table = lower.split_once('.').map_or(&*lower, |(_, table)| table);
        let distance =
            strsim::damerau_levenshtein(&wanted, if wanted.contains('.') { &lower } else { table });
        scored.push((distance, name));
    }
    scored.sort();
    scored.dedup();
    let nearest: Vec<_> = scored.into_iter().take(MOST_SUGGESTIONS).map(|(_, name)| name).collect();
    Some(format!("{flag} {typed} matches no InnoDB table; the nearest names are {}", nearest.join(", ")))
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
            "shop.*",
            "`shop`.`my-orders`",
            "./shop/my@002dorders#P#p1.ibd",
        ] {
            assert!(names_table(typed, "./shop/my@002dorders#P#p1.ibd"), "{typed}");
        }
        for typed in ["other.my-orders", "orders", "shop", "other.*", "shop.my-orders#P#p2"] {
            assert!(!names_table(typed, "shop/my@002dorders#P#p1"), "{typed}");
        }
    }

    #[test]
    fn the_nearest_name_comes_first() {
        let names = ["shop/orders", "shop/caf@0p#P#p0", "shop/caf@0p#P#p1", "SYS_FOREIGN"];
        let warning = warn_of_unknown("--table", "shop.cafe", names).unwrap();
        assert!(warning.ends_with("are shop.café, shop.orders"), "{warning}");
        assert_eq!(warn_of_unknown("--table", "shop.café", names), None);
    }
}
