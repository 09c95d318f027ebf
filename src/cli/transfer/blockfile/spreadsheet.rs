//! Recognises what spreadsheets do to cells that they take for numbers or formulas.

const ERRORS: [&str; 7] = ["#N/A", "#VALUE!", "#NAME?", "#REF!", "#NUM!", "#DIV/0!", "#NULL!"];
const THOUSANDS: [char; 7] = [',', '.', ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'];

/// Whether a cell, in a file with this separator, is an error code or a number like `1.23457E+18` or `1,000`.
pub(super) fn looks_reformatted(cell: &str, separator: u8) -> bool {
    let number = cell.strip_prefix('-').unwrap_or(cell);
    // Where commas separate cells, a point is a decimal point.
    let mut marks = THOUSANDS.into_iter().filter(|mark| (*mark, separator) != ('.', b','));
    ERRORS.contains(&cell)
        || (number.starts_with(['1', '2', '3', '4', '5', '6', '7', '8', '9'])
            && (is_rounded(number) || marks.any(|mark| is_grouped(number, mark))))
}

fn is_rounded(number: &str) -> bool {
    let parts = number.split_once("E+").or_else(|| number.split_once("e+"));
    parts.is_some_and(|(mantissa, exponent)| is_digits(exponent) && mantissa.splitn(2, ['.', ',']).all(is_digits))
}

fn is_grouped(number: &str, mark: char) -> bool {
    let point = if mark == ',' { '.' } else { ',' };
    let (whole, decimals) = number.split_once(point).unwrap_or((number, "0"));
    whole.split_once(mark).is_some_and(|(first, rest)| {
        let mut groups = rest.split(mark);
        first.len() <= 3 && is_digits(first) && is_digits(decimals) && groups.all(|it| it.len() == 3 && is_digits(it))
    })
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_reformatted_numbers_are_suspected() {
        for cell in ["1E+18", "-1,5E+18", "1e+21", "1,000", "12,345,678.50", "1.000", "1.234,5", "1\u{a0}000", "#REF!"]
        {
            assert!(looks_reformatted(cell, b';'), "{cell}");
        }
        for cell in ["", "1000", "1.5", "0.125", "1e5", "1,2", "1234,567", "10.0.0.1", "0x1E+1", "1 000 miles", "#1"] {
            assert!(!looks_reformatted(cell, b';'), "{cell}");
        }
        assert!(!looks_reformatted("1.000", b','));
    }
}
