//! The statistics of a batch of draws for many instruments, one draw at a time.
//!
//! U is features times coefficients. Where the features are sparse and the sites many, a layer's term of Σ is summed
//! between the features, of which a site has few, and the coefficients are applied once at the end.

use ndarray::{Array2, ArrayView2};

use super::{Calibration, DRAWS, Lanes, Layer};
use crate::linalg::dense::{add_multiple, add_product, product};
use crate::linalg::matrices::{Csr, Features, OwnedCsr};
use crate::linalg::simd::vectorised;
use crate::watch;

/// A multiplication in a dense matrix product is about so many times as fast as one that is scattered.
const SCATTER_COST: usize = 16;

pub struct Wide<'a> {
    calibration: &'a Calibration<'a>,
    /// For each layer, the pattern of its sites' sums if they are held sparsely.
    patterns: Vec<Option<Pattern>>,
}

/// The features that each site has, and the place among those of each row's entries, in the order of the rows.
struct Pattern {
    sums: OwnedCsr,
    places: Vec<usize>,
}

impl<'a> Wide<'a> {
    pub fn new(calibration: &'a Calibration<'a>) -> Self {
        let mut wide = Self { calibration, patterns: Vec::new() };
        wide.patterns = calibration.pairs.iter().map(|layer| wide.pattern(layer)).collect();
        wide
    }

    /// Call `visit(row, feature, value)` for each entry of the rows' sparse features.
    #[inline(always)]
    fn for_each_entry(&self, features: Csr, mut visit: impl FnMut(usize, usize, f64)) {
        for row in 0..self.calibration.design.n_rows() {
            let (cell, scale) = self.calibration.design.cell_of(row);
            features.row(cell).for_each(|(feature, value)| visit(row, feature, scale * value));
        }
    }

    /// None if dense sums are quicker.
    fn pattern(&self, layer: &Layer) -> Option<Pattern> {
        let basis = &self.calibration.design.basis;
        let Features::Sparse(features) = basis.features else { return None };
        let mut entries = Vec::new();
        self.for_each_entry(features, |row, feature, _| entries.push((layer.site_of(row), feature)));
        let mut distinct = entries.clone();
        distinct.sort_unstable();
        distinct.dedup();
        let mut rest = distinct.as_slice();
        let of_site = |site| {
            let own =
                rest.split_off(..rest.partition_point(|entry| entry.0 == site)).expect("within the list");
            own.iter().map(|entry| (entry.1, 0.0))
        };
        let sums = OwnedCsr::of(features.n_columns, (0..layer.n_sites).map(of_site));
        let (count, mut scattered) = (|site| sums.view().span(site).len(), 0);
        for site in 0..layer.n_sites {
            layer.for_each_entry(site, |other, _| scattered += count(site) * count(other));
        }
        let (width, rank) = (features.n_columns, basis.n_columns());
        let applied = if basis.coefficients.is_some() { width * rank } else { 0 };
        let is_quicker = SCATTER_COST * scattered + width * applied < layer.n_sites * (applied + rank * rank);
        let place = |entry| distinct.binary_search(entry).expect("it is one of them");
        is_quicker.then(|| Pattern { places: entries.iter().map(place).collect(), sums })
    }

    pub fn write_statistics(&self, errors: &[Lanes], out: &mut [f64]) {
        for (draw, out) in out.chunks_mut(self.calibration.mixes().len()).enumerate() {
            let pairs: Vec<_> = errors.iter().map(|lanes| (lanes[draw], lanes[DRAWS + draw])).collect();
            for (out, (own, shared)) in out.iter_mut().zip(self.calibration.mixes()) {
                if !watch::stopped() {
                    *out =
                        self.statistic(&pairs.iter().map(|(u, f)| own * u + shared * f).collect::<Vec<_>>());
                }
            }
        }
    }

    fn statistic(&self, residuals: &[f64]) -> f64 {
        let basis = &self.calibration.design.basis;
        let (width, rank) = (basis.features.dim().1, basis.n_columns());
        let (mut middle, mut between_features) = (Array2::zeros((rank, rank)), None);
        for (layer, pattern) in self.calibration.pairs.iter().zip(&self.patterns) {
            if let Some(pattern) = pattern {
                let between = between_features.get_or_insert_with(|| Array2::zeros((width, width)));
                self.add_sparse_term(layer, pattern, residuals, between);
            } else {
                let sums = self.dense_sums(layer.n_sites, |row| layer.site_of(row), residuals);
                add_product(middle.view_mut(), sums.t(), smoothed(layer, sums.view()).view());
            }
        }
        match (between_features, &basis.coefficients) {
            (Some(between), Some(small)) => {
                add_product(middle.view_mut(), small.t(), product(between.view(), small.view()).view());
            }
            (Some(between), None) => middle += &between,
            (None, _) => {}
        }
        let total = self.dense_sums(1, |_| 0, residuals);
        self.calibration.statistic(&total.row(0).to_vec(), middle.view())
    }

    /// The sums of the scores at each site, in the basis U.
    fn dense_sums(&self, n_sites: usize, site_of: impl Fn(usize) -> usize, residuals: &[f64]) -> Array2<f64> {
        let design = self.calibration.design;
        let width = design.basis.features.dim().1;
        let mut sums = Array2::zeros((n_sites, width));
        let flat = sums.as_slice_mut().expect("standard layout");
        vectorised(
            #[inline(always)]
            || match design.basis.features {
                Features::Sparse(features) => self.for_each_entry(features, |row, feature, value| {
                    flat[site_of(row) * width + feature] += value * residuals[row];
                }),
                Features::Dense(features) => {
                    let features = features.to_slice().expect("the caller makes the rows contiguous");
                    for (row, residual) in residuals.iter().enumerate() {
                        let ((cell, scale), sum) = (design.cell_of(row), &mut flat[site_of(row) * width..]);
                        add_multiple(&mut sum[..width], scale * residual, &features[cell * width..][..width]);
                    }
                }
            },
        );
        match &design.basis.coefficients {
            Some(small) => product(sums.view(), small.view()),
            None => sums,
        }
    }

    fn add_sparse_term(
        &self,
        layer: &Layer,
        pattern: &Pattern,
        residuals: &[f64],
        between: &mut Array2<f64>,
    ) {
        let Features::Sparse(features) = self.calibration.design.basis.features else { return };
        let (mut values, mut places) = (vec![0.0; pattern.sums.values.len()], pattern.places.iter());
        self.for_each_entry(features, |row, _, value| {
            values[*places.next().expect("one for each entry")] += value * residuals[row];
        });
        let sums = Csr { values: &values, ..pattern.sums.view() };
        let (between, width) = (between.as_slice_mut().expect("standard layout"), features.n_columns);
        for site in 0..layer.n_sites {
            layer.for_each_entry(site, |other, entry| {
                for (a, left) in sums.row(site) {
                    let (line, weight) = (&mut between[a * width..][..width], layer.factor * entry * left);
                    sums.row(other).for_each(|(b, right)| line[b] += weight * right);
                }
            });
        }
    }
}

/// The layer times a matrix with a row for each site.
fn smoothed(layer: &Layer, sums: ArrayView2<f64>) -> Array2<f64> {
    let (mut out, width) = (Array2::zeros(sums.dim()), sums.ncols());
    let sums = sums.to_slice().expect("standard layout");
    vectorised(
        #[inline(always)]
        || {
            for (site, near) in out.as_slice_mut().expect("standard layout").chunks_mut(width).enumerate() {
                layer.for_each_entry(
                    site,
                    #[inline(always)]
                    |other, entry| add_multiple(near, layer.factor * entry, &sums[other * width..][..width]),
                );
            }
        },
    );
    out
}
