//! Finds the name that a misspelt one was meant to be.

/// The nearest of the `known` names, if it is near enough for a slip of the hand.
pub fn close_match<'a>(word: &[u8], known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let most_edits = (word.len() / 4).clamp(1, 3);
    let candidates = known.into_iter().filter(|name| name.len().abs_diff(word.len()) <= most_edits);
    let nearest = candidates.map(|name| (edit_distance(word, name.as_bytes()), name)).min_by_key(|it| it.0);
    nearest.filter(|&(edits, _)| edits <= most_edits).map(|(_, name)| name)
}

/// How many bytes must be inserted, removed, replaced or swapped with a neighbour to turn one text into the other.
fn edit_distance(from: &[u8], to: &[u8]) -> usize {
    let mut rows: Vec<Vec<usize>> = vec![(0..=to.len()).collect()];
    for (i, from_byte) in from.iter().enumerate() {
        let mut row = vec![i + 1];
        for (j, to_byte) in to.iter().enumerate() {
            let replaced = rows[i][j] + usize::from(from_byte != to_byte);
            let is_swap = i > 0 && j > 0 && *from_byte == to[j - 1] && from[i - 1] == *to_byte;
            let swapped = if is_swap { rows[i - 1][j - 1] + 1 } else { usize::MAX };
            row.push(replaced.min(swapped).min(rows[i][j + 1] + 1).min(row[j] + 1));
        }
        rows.push(row);
    }
    rows[from.len()][to.len()]
}
