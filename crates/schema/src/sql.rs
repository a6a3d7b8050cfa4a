//! Names, values and statements as SQL that keeps data data, and that cannot steer a terminal.
//!
//! All of it assumes `SET NAMES utf8mb4`, and an `sql_mode` in which a backslash escapes. A quote is doubled and not
//! escaped, so under any other mode a string still ends where it should.

use recover_collation::Collation;

/// Whether `text` is UTF-8 without control characters, other than those in `allowed`.
fn is_text_without_controls(text: &[u8], allowed: &[char]) -> bool {
    let is_fine = |character: char| !character.is_control() || allowed.contains(&character);
    str::from_utf8(text).is_ok_and(|text| text.chars().all(is_fine))
}

/// Whether a statement can be printed as it is.
pub fn is_harmless(statement: &[u8]) -> bool {
    is_text_without_controls(statement, &['\n', '\t'])
}

/// Whether it is printable ASCII that no format needs to escape. Without an early exit, the loop is vectorised.
pub fn is_simple(text: &[u8]) -> bool {
    let is_plain =
        |byte: u8| (b' '..=b'~').contains(&byte) & (byte != b'\'') & (byte != b'\\') & (byte != b'"');
    text.iter().fold(true, |so_far, byte| so_far & is_plain(*byte))
}

/// A name in backquotes. No escape works there, so its statement must go through [`write_statement`].
pub fn identifier(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

/// `text` with its control characters spelled out, for a comment or a message.
pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Two digits for each byte.
pub fn write_digits(out: &mut Vec<u8>, bytes: &[u8]) {
    const DIGITS: &[u8; 16] = b"0123456789ABCDEF";
    let start = out.len();
    out.resize(start + 2 * bytes.len(), 0);
    for (pair, byte) in out[start..].as_chunks_mut().0.iter_mut().zip(bytes) {
        *pair = [DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]];
    }
}

/// `X'…'`.
pub fn write_hexadecimal(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend_from_slice(b"X'");
    write_digits(out, bytes);
    out.push(b'\'');
}

/// A string literal for UTF-8 text. Other control characters than NUL, tab and line ends stay as they are.
pub fn write_quoted(out: &mut Vec<u8>, text: &[u8]) {
    out.push(b'\'');
    for byte in text {
        match byte {
            b'\'' => out.extend_from_slice(b"''"),
            b'\\' => out.extend_from_slice(br"\\"),
            b'\n' => out.extend_from_slice(br"\n"),
            b'\r' => out.extend_from_slice(br"\r"),
            b'\t' => out.extend_from_slice(br"\t"),
            0 => out.extend_from_slice(br"\0"),
            _ => out.push(*byte),
        }
    }
    out.push(b'\'');
}

/// Writes a literal without a character set, if that is harmless and gives the column these very bytes.
pub(crate) fn try_write_quoted(out: &mut Vec<u8>, collation: Collation, bytes: &[u8]) -> bool {
    let set = collation.character_set();
    let is_utf8 = matches!(set, "utf8mb4" | "utf8mb3");
    if !is_utf8 && !matches!(set, "latin1" | "ascii" | "binary") {
        return false;
    }
    if is_simple(bytes) {
        out.push(b'\'');
        out.extend_from_slice(bytes);
        out.push(b'\'');
    } else if (is_utf8 || bytes.is_ascii()) && is_text_without_controls(bytes, &['\n', '\r', '\t']) {
        write_quoted(out, bytes);
    } else {
        return false;
    }
    true
}

/// A literal that has exactly these bytes in the character set of `collation`.
pub fn write_string(out: &mut Vec<u8>, collation: Collation, bytes: &[u8]) {
    if try_write_quoted(out, collation, bytes) {
        return;
    }
    if !collation.is_binary() {
        out.push(b'_');
        out.extend_from_slice(collation.character_set().as_bytes());
        out.push(b' ');
    }
    if collation.min_width() == 1 && is_simple(bytes) {
        write_quoted(out, bytes);
    } else {
        write_hexadecimal(out, bytes);
    }
}

/// A statement and its end. One that has control characters is written in hexadecimal.
pub fn write_statement(out: &mut Vec<u8>, statement: &[u8]) {
    if is_harmless(statement) {
        out.extend_from_slice(statement);
    } else {
        let is_utf8 = str::from_utf8(statement).is_ok();
        out.extend_from_slice(if is_utf8 { b"EXECUTE IMMEDIATE _utf8mb4 " } else { b"EXECUTE IMMEDIATE " });
        write_hexadecimal(out, statement);
    }
    out.extend_from_slice(b";\n");
}

#[cfg(test)]
mod tests {
    use recover_collation::CollationId;

    use super::*;

    fn literal(collation: u16, bytes: &[u8]) -> String {
        let mut out = Vec::new();
        write_string(&mut out, Collation::find(CollationId(collation)).unwrap(), bytes);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_string_is_readable_where_that_is_exact_and_harmless() {
        const UTF8: u16 = 45;
        const LATIN1: u16 = 8;
        const GBK: u16 = 28;
        assert_eq!(literal(UTF8, "it's\né\\".as_bytes()), r"'it''s\né\\'");
        assert_eq!(literal(UTF8, b"\x1b[2J"), "_utf8mb4 X'1B5B324A'");
        assert_eq!(literal(UTF8, "\u{9b}".as_bytes()), "_utf8mb4 X'C29B'");
        assert_eq!(literal(LATIN1, "é".as_bytes()), "_latin1 X'C3A9'");
        assert_eq!(literal(GBK, b"plain"), "_gbk 'plain'");
        assert_eq!(literal(GBK, b"\xbf\\"), "_gbk X'BF5C'");
        assert_eq!(literal(CollationId::BINARY.0, b"\xff\0"), "X'FF00'");
    }

    #[test]
    fn a_name_with_a_control_character_never_shows() {
        let mut out = Vec::new();
        write_statement(&mut out, format!("USE {}", identifier("`\x1b")).as_bytes());
        assert_eq!(out, b"EXECUTE IMMEDIATE _utf8mb4 X'555345206060601B60';\n");
    }
}
