//! Reads a text file as whichever editor saved it.

/// What becomes of a file in a legacy code page, which cannot be told from the bytes.
#[derive(Clone, Copy)]
pub enum Legacy {
    /// Its letters become U+FFFD. That is harmless in a comment, and the caller can refuse it in a
    /// value, where a wrong guess could name the wrong file.
    Mark,
    AssumeLatin1,
}

/// Decodes UTF-8 and UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode_text(bytes: &[u8], legacy: Legacy) -> String {
    // It may be a key file.
    let text = zeroize::Zeroizing::new(match (bytes, legacy) {
        // Our files start with an ASCII character, so the zero half of it gives the order away.
        ([0xff, 0xfe, ..] | [1..=255, 0, ..], _) => utf16(bytes, u16::from_le_bytes),
        ([0xfe, 0xff, ..] | [0, 1..=255, ..], _) => utf16(bytes, u16::from_be_bytes),
        (_, Legacy::AssumeLatin1) if str::from_utf8(bytes).is_err() => {
            bytes.iter().copied().map(char::from).collect()
        }
        _ => String::from_utf8_lossy(bytes).into_owned(),
    });
    const DOS_END_OF_FILE: char = '\x1a';
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(DOS_END_OF_FILE);
    zeroize::Zeroizing::new(text.replace("\r\n", "\n")).replace('\r', "\n")
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
    String::from_utf16_lossy(&units)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(bytes: &[u8]) -> String {
        decode_text(bytes, Legacy::Mark)
    }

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
        assert_eq!(decode_text(b"# caf\xe9\nx", Legacy::AssumeLatin1), "# café\nx");
    }
}
