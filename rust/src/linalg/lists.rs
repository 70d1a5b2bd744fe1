//! Many short lists in one array, such as the rows of each cell or the entries of each row.

use std::ops::Range;

pub struct Lists<T = u32> {
    starts: Vec<usize>,
    pub items: Vec<T>,
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Self { starts: vec![0], items: Vec::new() }
    }
}

impl<T: Copy + Default> Lists<T> {
    /// From pairs of a list's number and an item. The iterator is run twice, and items keep its order.
    pub fn grouped<I: Iterator<Item = (usize, T)>>(n_lists: usize, pairs: impl Fn() -> I) -> Self {
        let mut starts = vec![0; n_lists + 1];
        pairs().for_each(|(list, _)| starts[list + 1] += 1);
        (0..n_lists).for_each(|list| starts[list + 1] += starts[list]);
        let (mut next, mut items) = (starts.clone(), vec![T::default(); starts[n_lists]]);
        pairs().for_each(|(list, item)| {
            items[next[list]] = item;
            next[list] += 1;
        });
        Self { starts, items }
    }

    pub fn push(&mut self, list: impl IntoIterator<Item = T>) {
        self.items.extend(list);
        self.starts.push(self.items.len());
    }

    pub fn n_lists(&self) -> usize {
        self.starts.len() - 1
    }

    /// Where a list lies in `items`.
    #[inline(always)]
    pub fn span(&self, list: usize) -> Range<usize> {
        self.starts[list]..self.starts[list + 1]
    }

    #[inline(always)]
    pub fn of(&self, list: usize) -> &[T] {
        &self.items[self.span(list)]
    }
}
