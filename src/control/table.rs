//! Aligned columns for people.

/// A heading, and what each item shows under it.
type Column<'a, T> = (&'a str, &'a dyn Fn(&T) -> String);

/// One row for each item, each column as wide as its widest cell.
pub(super) fn table<T, const N: usize>(items: &[T], layout: [Column<T>; N]) -> String {
    let rows = items.iter().map(|item| layout.map(|(_, cell)| cell(item)));
    columns(std::iter::once(layout.map(|(heading, _)| heading.into())).chain(rows))
}

/// As [`table`], without headings.
pub(super) fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> String {
    let rows: Vec<[String; N]> =
        rows.into_iter().map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let mut text = String::new();
    for row in &rows {
        let cells: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        text.push_str(cells.join("  ").trim_end());
        text.push('\n');
    }
    text
}

/// Escapes control characters, so that text from elsewhere cannot drive the terminal or add a line.
pub(super) fn printable(text: &str) -> String {
    let mut result = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            result.extend(character.escape_default());
        } else {
            result.push(character);
        }
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_lines_have_no_trailing_space() {
        let rows = [("10.77.0.200", 1), ("10.77.0.3", 12)];
        assert_eq!(
            table(&rows, [("TO", &|row| row.0.into()), ("HOPS", &|row| row.1.to_string())]),
            "TO           HOPS\n10.77.0.200  1\n10.77.0.3    12\n"
        );
    }

    #[test]
    fn an_escape_sequence_stays_text() {
        assert_eq!(columns([["a\x1b[2J\nb".into()]]), "a\\u{1b}[2J\\nb\n");
    }
}
