//! How graphs write cells: `11111 00111`, `0x4489`, `10?1` and `10*64`.

use anyhow::{Context, Result, bail, ensure};

/// More than any preamble has.
const MOST_CELLS: usize = 1 << 22;

fn cells_of(group: &str) -> Result<Vec<Option<bool>>> {
    let (digits, width) = match group.strip_prefix("0x").or(group.strip_prefix("0X")) {
        Some(digits) => (digits, 4),
        None => (group, 1),
    };
    let mut cells = Vec::new();
    for digit in digits.chars().filter(|&digit| digit != '_') {
        let value = digit.to_digit(1 << width);
        if value.is_none() && digit != '?' {
            bail!(
                "a pattern is made of 0, 1 and spaces, but this has `{digit}`. Hexadecimal starts with 0x, and `?` is \
                 a cell that may be either"
            );
        }
        cells.extend((0..width).rev().map(|bit| value.map(|value| value >> bit & 1 == 1)));
    }
    ensure!(!cells.is_empty(), "`{group}` has no digits");
    Ok(cells)
}

/// Each cell in the order of the tape, or `None` where it may be either.
///
/// Spaces part the groups. A group is binary, or hexadecimal after `0x`, and `*N` after it repeats it.
pub(crate) fn parse_cells(text: &str) -> Result<Vec<Option<bool>>> {
    let mut cells = Vec::new();
    for group in text.split_whitespace() {
        let (digits, times) = group.split_once('*').unwrap_or((group, "1"));
        let times: usize = times.parse().ok().with_context(|| format!("`{group}` is not like 10*64"))?;
        let once = cells_of(digits)?;
        ensure!(
            times.saturating_mul(once.len()) <= MOST_CELLS - cells.len(),
            "a pattern has at most {MOST_CELLS} cells"
        );
        cells.extend(once.repeat(times));
    }
    Ok(cells)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn groups_are_binary_or_hexadecimal_and_may_repeat() {
        let spelled = |text| {
            let digit = |cell: Option<bool>| cell.map_or('?', |cell| if cell { '1' } else { '0' });
            parse_cells(text).ok().map(|cells| cells.into_iter().map(digit).collect::<String>())
        };
        assert_eq!(spelled(" 10*2\t0xA? 1?_0").as_deref(), Some("10101010????1?0"));
        assert_eq!(["EB90", "0x", "1*", "1*-1", "10x", "1*99999999999"].map(spelled), [const { None }; 6]);
    }
}
