//! The server's file name encoding (`my_charset_filename`), in which InnoDB has the names of schemas and tables.
//!
//! | In a file name | In SQL |
//! |---|---|
//! | A letter, a digit or `_` | Itself |
//! | `@` and two characters, such as `@0p` | One of 1,510 common letters, such as `é` |
//! | `@` and four hexadecimal digits, such as `@002d` | That code point |
//! | `@@@` after the name of a Windows device, such as `con@@@` | Nothing |

use std::collections::HashMap;
use std::sync::LazyLock;

/// Each short code with its letter, as `CONVERT(… USING filename)` gives them.
static SHORT_CODES: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
    include_str!("../data/file-names.tsv").lines().filter_map(|line| line.split_once('\t')).collect()
});

/// A name such as `shop/caf@0p` with the characters that SQL shows.
pub fn decode_name(name: &str) -> String {
    let mut decoded = String::new();
    let mut rest = name;
    while let Some(at) = rest.find('@') {
        decoded.push_str(&rest[..at]);
        rest = &rest[at..];
        let length = if rest.starts_with("@@@") {
            3
        } else if let Some(letter) = rest.get(..3).and_then(|code| SHORT_CODES.get(code)) {
            decoded.push_str(letter);
            3
        } else if let Some(character) = rest.get(1..5).and_then(code_point) {
            decoded.push(character);
            5
        } else {
            decoded.push('@');
            1
        };
        rest = &rest[length..];
    }
    decoded + rest
}

fn code_point(digits: &str) -> Option<char> {
    if !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    char::from_u32(u32::from_str_radix(digits, 16).ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_code_is_undone() {
        assert_eq!(decode_name("my@002dshop/caf@0p#P#con@@@"), "my-shop/café#P#con");
        assert_eq!(decode_name("a@b@c@"), "aｂc@");
    }
}
