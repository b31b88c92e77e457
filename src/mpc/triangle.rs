//! A symmetric matrix is kept as its upper triangle, column after column.

/// The position of an entry, or of its mirror image.
#[inline(always)]
pub fn index(i: usize, j: usize) -> usize {
    i.max(j) * (i.max(j) + 1) / 2 + i.min(j)
}

/// The number of entries that are kept.
pub fn length(size: usize) -> usize {
    index(0, size)
}

/// The row and the column of each entry that is kept.
pub fn pairs(size: usize) -> impl Iterator<Item = (usize, usize)> + Clone {
    (0..size).flat_map(|j| (0..=j).map(move |i| (i, j)))
}

/// The positions of the diagonal.
pub fn diagonal(size: usize) -> impl Iterator<Item = usize> + Clone {
    (0..size).map(|i| index(i, i))
}

/// The positions of all entries of the whole matrix, row after row.
pub fn whole(size: usize) -> impl Iterator<Item = usize> + Clone {
    (0..size).flat_map(move |i| (0..size).map(move |j| index(i, j)))
}
