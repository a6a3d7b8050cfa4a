//! The server's file name encoding, in which InnoDB has the names of schemas and tables.

/// A name such as `shop/my@002dorders` with the characters that SQL shows.
pub fn decode_name(name: &str) -> String {
    let mut parts = name.split('@');
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |decoded, part| {
        let character =
            part.get(..4).and_then(|digits| u32::from_str_radix(digits, 16).ok()).and_then(char::from_u32);
        character.map_or_else(
            || format!("{decoded}@{part}"),
            |character| format!("{decoded}{character}{}", &part[4..]),
        )
    })
}
