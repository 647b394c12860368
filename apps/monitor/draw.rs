//! Small pictures made of characters.

const EIGHTHS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

pub(super) fn bar(share: f64, width: usize) -> String {
    let filled = (share.clamp(0.0, 1.0) * width as f64).round() as usize;
    format!("{}{}", "█".repeat(filled), "░".repeat(width - filled))
}

/// Shares from 0 to 1 as so many columns, in so many rows from the top down. A column shows the greatest of its shares.
pub(super) fn chart(shares: &[f64], columns: usize, rows: usize) -> Vec<String> {
    let height = |column: usize| {
        let first = column * shares.len() / columns;
        let end = ((column + 1) * shares.len() / columns).max(first + 1);
        let share = shares.iter().take(end).skip(first).copied().fold(0.0, f64::max);
        (share.min(1.0) * (8 * rows) as f64).ceil() as usize
    };
    let row = |row: usize| {
        (0..columns).map(|column| EIGHTHS[height(column).saturating_sub(8 * row).min(8)]).collect()
    };
    (0..rows).rev().map(row).collect()
}
