//! Solving L L' Y = B for a sparse triangular L, a strip of columns at a time and in 32 bits.

use std::collections::BTreeMap;

use pulp::{Arch, Simd, WithSimd};
use rayon::prelude::*;

use super::rows::{LANES, Rows, STRIP, add_multiple};

const BAND: usize = 4;

/// Consecutive rows, each replaced by a combination of rows. They have much the same terms, and share each load.
struct Band {
    first: usize,
    terms: Vec<(u32, [f32; BAND])>,
}

/// The steps of both substitutions, in order.
pub struct Substitution(Vec<Band>);

impl Substitution {
    /// Rows beyond those of `lower`, up to `height`, become zero. That must be a multiple of `BAND`.
    pub fn new(mut lower: Rows, height: usize) -> Self {
        lower.0.resize(height, Vec::new());
        let upper = lower.transposed(0..height, height);
        let firsts = || (0..height / BAND).into_par_iter().map(|band| band * BAND);
        let forward = firsts().map(|first| Band::new(&lower, first, [0, 1, 2, 3]));
        Self(forward.chain(firsts().rev().map(|first| Band::new(&upper, first, [3, 2, 1, 0]))).collect())
    }

    pub fn solve(&self, strip: &mut [[f32; STRIP]]) {
        Arch::new().dispatch(Solve { bands: &self.0, strip });
    }
}

impl Band {
    /// A row that needs an earlier one of its band takes that one's terms.
    fn new(triangle: &Rows, first: usize, order: [usize; BAND]) -> Self {
        let mut terms = BTreeMap::<u32, [f32; BAND]>::new();
        for place in order {
            let (own, entries) = ((first + place) as u32, &triangle.0[first + place]);
            let Some(&(_, pivot)) = entries.iter().find(|entry| entry.0 == own) else { continue };
            for &(column, value) in entries.iter().filter(|entry| entry.0 != own) {
                match (column as usize).checked_sub(first).filter(|&other| other < BAND) {
                    Some(other) => {
                        terms.values_mut().for_each(|term| term[place] -= value / pivot * term[other])
                    }
                    None => terms.entry(column).or_default()[place] -= value / pivot,
                }
            }
            terms.entry(own).or_default()[place] = pivot.recip();
        }
        Self { first, terms: terms.into_iter().collect() }
    }
}

struct Solve<'a> {
    bands: &'a [Band],
    strip: &'a mut [[f32; STRIP]],
}

impl WithSimd for Solve<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, _: S) {
        if S::F32_LANES == LANES { self.by::<STRIP>() } else { self.by::<LANES>() }
    }
}

impl Solve<'_> {
    /// `N` columns of a band stay in registers.
    #[inline(always)]
    fn by<const N: usize>(self) {
        for Band { first, terms } in self.bands {
            for part in 0..STRIP / N {
                let [mut a, mut b, mut c, mut d] = [[0.0; N]; BAND];
                for (row, factors) in terms {
                    let values = &self.strip[*row as usize].as_chunks().0[part];
                    add_multiple(&mut a, factors[0], values);
                    add_multiple(&mut b, factors[1], values);
                    add_multiple(&mut c, factors[2], values);
                    add_multiple(&mut d, factors[3], values);
                }
                for (row, sums) in self.strip[*first..].iter_mut().zip([a, b, c, d]) {
                    row.as_chunks_mut().0[part] = sums;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use ndarray::Array2;

    use super::*;
    use crate::testing::{matrix, sparse};

    #[test]
    fn solutions_reproduce_their_right_hand_sides() {
        for size in [1, 6, 19] {
            let (noise, wanted) = (matrix(size, size, 1), matrix(size, STRIP, 2));
            let lower = Array2::from_shape_fn((size, size), |(i, j)| match i == j {
                true => 3.0 + noise[[i, j]].abs(),
                false => f64::from(j < i && (i + j) % 3 > 0) * noise[[i, j]],
            });
            let mut strip = vec![[1.0; STRIP]; 20];
            wanted.indexed_iter().for_each(|((row, column), &value)| strip[row][column] = value as f32);
            Substitution::new(Rows::of(&sparse(&lower).view()), 20).solve(&mut strip);
            let solved = Array2::from_shape_fn(wanted.dim(), |(row, column)| f64::from(strip[row][column]));
            assert!((lower.dot(&lower.t()).dot(&solved) - wanted).iter().all(|gap| gap.abs() < 1e-5));
            assert_eq!(strip[19], [0.0; STRIP]);
        }
    }
}
