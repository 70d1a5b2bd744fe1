//! A small design with its n-by-n matrices, for the unit tests.

use ndarray::{Array2, ArrayView2, Axis, array, concatenate, s};

use crate::design::Design;
use crate::design::effects::Effects;
use crate::design::projection::ScaledRidge;
use crate::linalg::blocks::Partition;
use crate::linalg::matrices::{Features, OwnedCsr, ProductMatrix};
use crate::multipliers::Generator;

pub fn matrix(rows: usize, columns: usize, seed: u64) -> Array2<f64> {
    let mut entries = vec![0.0; rows * columns];
    Generator::new(seed).normals(0, 0, &mut entries);
    Array2::from_shape_vec((rows, columns), entries).unwrap()
}

pub fn assert_close<'a>(got: impl IntoIterator<Item = &'a f64>, expected: impl IntoIterator<Item = &'a f64>) {
    let (got, expected): (Vec<_>, Vec<_>) = (got.into_iter().collect(), expected.into_iter().collect());
    assert_eq!(got.len(), expected.len());
    for (got, expected) in got.into_iter().zip(expected) {
        assert!((got - expected).abs() < 1e-10, "{got} is not {expected}");
    }
}

pub fn sparse(dense: &Array2<f64>) -> OwnedCsr {
    let rows =
        dense.rows().into_iter().map(|row| row.into_iter().copied().enumerate().filter(|x| x.1 != 0.0));
    OwnedCsr::of(dense.ncols(), rows)
}

/// An orthonormal basis by Gram and Schmidt, with zeros for the columns that add nothing.
fn orthonormalised(columns: ArrayView2<f64>) -> Array2<f64> {
    let mut basis = columns.t().as_standard_layout().into_owned();
    for k in (0..basis.nrows()).flat_map(|k| [k, k]) {
        let earlier = basis.slice(s![..k, ..]);
        let rest = &basis.row(k) - &earlier.dot(&basis.row(k)).dot(&earlier);
        let length = rest.dot(&rest).sqrt();
        basis.row_mut(k).assign(&(rest * if length > 1e-9 { length.recip() } else { 0.0 }));
    }
    basis.reversed_axes()
}

pub fn projection_on(columns: ArrayView2<f64>) -> Array2<f64> {
    let basis = orthonormalised(columns);
    basis.dot(&basis.t())
}

pub fn blocks_of(units: &Partition, whole: &Array2<f64>) -> Vec<f64> {
    let blocks = units.all().map(|unit| units.rows(unit..unit + 1));
    blocks.flat_map(|rows| whole.slice(s![rows.clone(), rows])).copied().collect()
}

/// Two absorbed levels, two other controls and three instruments.
pub struct Example {
    pub unit_of: Vec<usize>,
    units: Partition,
    /// [F, Q, U].
    columns: Array2<f64>,
    absorbed: OwnedCsr,
    effects: Effects,
}

impl Example {
    pub const PENALTY: ScaledRidge = ScaledRidge { ridge: 1.0, scale: 1.0 };

    /// `n` is even. Without `cluster_sizes`, each row is a unit.
    pub fn new(n: usize, cluster_sizes: &[usize]) -> Self {
        let entry = (2.0 / n as f64).sqrt();
        let dummies = Array2::from_shape_fn((n, 2), |(row, level)| entry * f64::from(row % 2 == level));
        let columns = orthonormalised(concatenate![Axis(1), dummies, matrix(n, 5, 1)].view());
        let units = match cluster_sizes {
            [] => Partition::Single(n),
            sizes => Partition::from_sizes(sizes.iter().copied()),
        };
        let absorbed = sparse(&dummies);
        Self {
            unit_of: units.all().flat_map(|unit| units.rows(unit..unit + 1).map(move |_| unit)).collect(),
            effects: Effects::new(absorbed.view(), units.clone(), None, 0),
            units,
            columns,
            absorbed,
        }
    }

    pub fn design(&self) -> Design<'_> {
        Design {
            units: self.units.clone(),
            cells: self.units.clone(),
            merged: None,
            basis: ProductMatrix::plain(Features::Dense(self.columns.slice(s![.., 4..]))),
            eigenvalues: &[9.0, 1.0, 0.25],
            joint: None,
            crossing: None,
            absorbed: self.absorbed.view(),
            effects: &self.effects,
            controls: ProductMatrix::plain(Features::Dense(self.columns.slice(s![.., 2..4]))),
        }
    }

    pub fn projection(&self) -> Array2<f64> {
        let u = self.columns.slice(s![.., 4..]);
        (&u * &array![0.9, 0.5, 0.2]).dot(&u.t())
    }

    pub fn residual_maker(&self) -> Array2<f64> {
        let q = self.columns.slice(s![.., ..4]);
        Array2::eye(q.nrows()) - q.dot(&q.t())
    }

    pub fn t(&self) -> Array2<f64> {
        self.residual_maker().dot(&self.without_blocks(self.projection())).dot(&self.residual_maker())
    }

    pub fn xi(&self) -> Array2<f64> {
        self.without_blocks(self.t())
    }

    pub fn blocks_of(&self, whole: &Array2<f64>) -> Vec<f64> {
        blocks_of(&self.units, whole)
    }

    fn without_blocks(&self, mut whole: Array2<f64>) -> Array2<f64> {
        whole
            .indexed_iter_mut()
            .filter(|((i, j), _)| self.unit_of[*i] == self.unit_of[*j])
            .for_each(|(_, entry)| *entry = 0.0);
        whole
    }
}
