//! Reads a config file as whichever editor saved it.

/// Decodes UTF-8 and UTF-16, with or without a byte-order mark, and ends every line with `\n`.
///
/// Bytes of a legacy code page become U+FFFD. That is harmless in a comment; in a value the caller
/// refuses it, since guessing the code page could name the wrong file.
pub(super) fn decode(bytes: &[u8]) -> String {
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(bytes, u16::from_be_bytes),
        // A config starts with an ASCII character, so the zero half of it gives the order away.
        [1..=255, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    const DOS_END_OF_FILE: char = '\x1a';
    text.trim_start_matches('\u{feff}')
        .trim_end_matches(DOS_END_OF_FILE)
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

#[cfg(test)]
mod tests {
    use super::decode;

    const CLEAN: &str = "# Zürich\ninterfaces = [\"wlan0\"]\n";

    #[test]
    fn utf16_reads_alike_in_either_order_with_or_without_a_mark() {
        for text in [CLEAN.to_owned(), format!("\u{feff}{CLEAN}")] {
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                let bytes: Vec<u8> = text.encode_utf16().flat_map(order).collect();
                assert_eq!(decode(&bytes), CLEAN);
            }
        }
    }

    #[test]
    fn marks_and_line_ends_of_other_systems_are_dropped() {
        assert_eq!(decode(format!("\u{feff}{CLEAN}").as_bytes()), CLEAN);
        assert_eq!(decode(CLEAN.replace('\n', "\r\n").as_bytes()), CLEAN);
        assert_eq!(decode(CLEAN.replace('\n', "\r").as_bytes()), CLEAN);
        assert_eq!(decode(format!("{CLEAN}\x1a").as_bytes()), CLEAN);
    }

    #[test]
    fn a_latin_1_letter_does_not_swallow_the_line_end() {
        assert_eq!(decode(b"# caf\xe9\nx"), "# caf\u{fffd}\nx");
    }
}
